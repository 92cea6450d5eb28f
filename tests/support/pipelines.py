"""Builds tiny text-to-image pipelines, of diffusers' real classes and with random weights."""

import string

import diffusers as D
import torch
import transformers as T
from tokenizers import Tokenizer, models, pre_tokenizers

WIDTH, TOKENS = 16, 8
PROMPTS = [f"{first} {second}" for first in "abcd" for second in "efghi"]


def build_tokenizer(words=string.ascii_lowercase):
    vocabulary = {word: index for index, word in enumerate(["<pad>", "<unk>", "<end>", *words])}
    tokenizer = Tokenizer(models.WordLevel(vocabulary, "<unk>"))
    tokenizer.pre_tokenizer = pre_tokenizers.Whitespace()
    special = {"pad_token": "<pad>", "unk_token": "<unk>", "eos_token": "<end>"}
    return T.PreTrainedTokenizerFast(tokenizer_object=tokenizer, model_max_length=TOKENS, **special)


def build_clip(model_class=T.CLIPTextModel):
    sizes = {"hidden_size": WIDTH, "intermediate_size": WIDTH, "projection_dim": WIDTH, "vocab_size": 32}
    ends = {"bos_token_id": 1, "eos_token_id": 2, "pad_token_id": 0}
    return model_class(T.CLIPTextConfig(**sizes, **ends, num_hidden_layers=2, num_attention_heads=2))


def build_t5(width=WIDTH):
    return T.T5EncoderModel(T.T5Config(vocab_size=32, d_model=width, d_kv=8, d_ff=WIDTH, num_layers=1, num_heads=2))


def build_vae(**changes):
    blocks = {"down_block_types": ["DownEncoderBlock2D"] * 2, "up_block_types": ["UpDecoderBlock2D"] * 2}
    return D.AutoencoderKL(**blocks, block_out_channels=[4, 4], norm_num_groups=2, **changes)


def build_unet(**changes):
    blocks = {"down_block_types": ["DownBlock2D", "CrossAttnDownBlock2D"], "up_block_types": ["UpBlock2D"] * 2}
    sizes = {"sample_size": 8, "block_out_channels": [8, 8], "layers_per_block": 1, "attention_head_dim": 2}
    return D.UNet2DConditionModel(**blocks, **sizes, norm_num_groups=4, **{"cross_attention_dim": WIDTH} | changes)


def build_pipeline(kind):
    """Return a pipeline with the scheduler of the published one, and the options that so small a one needs."""
    torch.manual_seed(0)
    betas = {"beta_start": 0.00085, "beta_end": 0.012, "beta_schedule": "scaled_linear", "steps_offset": 1}
    heads = {"num_layers": 1, "num_attention_heads": 2, "attention_head_dim": 8}
    tokenizer, projected, short = build_tokenizer(), T.CLIPTextModelWithProjection, {"max_sequence_length": TOKENS}
    unbinned = short | {"use_resolution_binning": False, "clean_caption": False}
    if kind == "sd":
        scheduler = D.PNDMScheduler(**betas, skip_prk_steps=True)
        parts = build_vae(), build_clip(), tokenizer, build_unet(), scheduler
        return D.StableDiffusionPipeline(*parts, None, None, requires_safety_checker=False), {}
    if kind == "sdxl":
        added = {"addition_embed_type": "text_time", "addition_time_embed_dim": 4}
        unet = build_unet(**added, projection_class_embeddings_input_dim=24 + WIDTH, cross_attention_dim=2 * WIDTH)
        scheduler = D.EulerDiscreteScheduler(**betas, timestep_spacing="leading")
        parts = build_vae(), build_clip(), build_clip(projected), tokenizer, tokenizer, unet, scheduler
        return D.StableDiffusionXLPipeline(*parts, add_watermarker=False), {}
    if kind == "sd3":
        widths = {"joint_attention_dim": 2 * WIDTH, "caption_projection_dim": 16, "pooled_projection_dim": 2 * WIDTH}
        transformer = D.SD3Transformer2DModel(8, in_channels=4, out_channels=4, **heads, **widths)
        parts = transformer, D.FlowMatchEulerDiscreteScheduler(shift=3.0), build_vae(shift_factor=0.06)
        encoders = build_clip(projected), tokenizer, build_clip(projected), tokenizer, build_t5(2 * WIDTH), tokenizer
        return D.StableDiffusion3Pipeline(*parts, *encoders), short
    if kind == "flux":
        widths = {"joint_attention_dim": WIDTH, "pooled_projection_dim": WIDTH, "axes_dims_rope": (2, 2, 4)}
        transformer = D.FluxTransformer2DModel(1, 16, num_single_layers=1, guidance_embeds=True, **heads, **widths)
        parts = D.FlowMatchEulerDiscreteScheduler(use_dynamic_shifting=True), build_vae(shift_factor=0.1)
        pipeline = D.FluxPipeline(*parts, build_clip(), tokenizer, build_t5(), tokenizer, transformer)
        return pipeline, short | {"height": 16, "width": 24}
    if kind == "pixart":
        transformer = D.PixArtTransformer2DModel(**heads, sample_size=8, cross_attention_dim=16, caption_channels=WIDTH)
        parts = tokenizer, build_t5(), build_vae(), transformer, D.DPMSolverMultistepScheduler()
        return D.PixArtAlphaPipeline(*parts), unbinned
    gemma = {"hidden_size": WIDTH, "intermediate_size": WIDTH, "head_dim": 8, "num_key_value_heads": 2}
    encoder = T.Gemma2Model(T.Gemma2Config(vocab_size=32, num_hidden_layers=1, num_attention_heads=2, **gemma))
    halves = {"block_types": "ResBlock", "block_out_channels": (8, 8), "layers_per_block": (1, 1)}
    halves |= {"qkv_multiscales": ((), ())}
    vae = D.AutoencoderDC(
        latent_channels=4,
        scaling_factor=0.41,
        **{f"{half}_{key}": value for half in ("encoder", "decoder") for key, value in halves.items()},
    )
    cross = {"num_cross_attention_heads": 2, "cross_attention_head_dim": 8, "cross_attention_dim": 16}
    transformer = D.SanaTransformer2DModel(4, 4, **heads, **cross, caption_channels=WIDTH, sample_size=16)
    flow = {"use_flow_sigmas": True, "flow_shift": 3.0, "prediction_type": "flow_prediction"}
    pipeline = D.SanaPipeline(tokenizer, encoder, vae, transformer, D.DPMSolverMultistepScheduler(**flow))
    return pipeline, unbinned | {"height": 32, "width": 32, "complex_human_instruction": None}
