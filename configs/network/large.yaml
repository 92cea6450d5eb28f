# The size of torchcfm's CIFAR-10 network: attention at 16 × 16.
block_out_channels: [128, 256, 256, 256]
down_block_types: [DownBlock2D, AttnDownBlock2D, DownBlock2D, DownBlock2D]
up_block_types: [UpBlock2D, UpBlock2D, AttnUpBlock2D, UpBlock2D]
layers_per_block: 2
attention_head_dim: 64
norm_num_groups: 32
add_attention: true
dropout: 0.1
