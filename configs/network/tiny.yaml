# Arguments of diffusers' UNet2DModel. Size, channels and classes come from the data.
block_out_channels: [16, 32]
down_block_types: [DownBlock2D, DownBlock2D]
up_block_types: [UpBlock2D, UpBlock2D]
mid_block_type: null
layers_per_block: 1
norm_num_groups: 8
add_attention: false
dropout: 0.0
