block_out_channels: [64, 128, 128]
down_block_types: [DownBlock2D, AttnDownBlock2D, DownBlock2D]
up_block_types: [UpBlock2D, AttnUpBlock2D, UpBlock2D]
layers_per_block: 2
attention_head_dim: 64
norm_num_groups: 32
add_attention: true
dropout: 0.1
