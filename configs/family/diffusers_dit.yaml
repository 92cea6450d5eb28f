# @package _global_
# A DiTTransformer2DModel that was trained as a flow. Its folder names the class, the autoencoder and the shift.
family: {}
teacher: {prediction: velocity}
