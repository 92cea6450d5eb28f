block_out_channels: [16, 32, 64]
down_block_types: [DownBlock2D, DownBlock2D, DownBlock2D]
up_block_types: [UpBlock2D, UpBlock2D, UpBlock2D]
layers_per_block: 1
norm_num_groups: 8
add_attention: false
dropout: 0.0
