"""Train a small Stable Diffusion 3 pipeline on coloured Fashion-MNIST, in the latents of Stable Diffusion's VAE.

`train [DATA]` writes pipeline/ and prompts.txt. `follow FOLDER STEPS GUIDANCE` says how well prompts are followed.
"""

import sys
from pathlib import Path

import diffusers
import torch
from sklearn.linear_model import LogisticRegression
from timm.optim import Muon
from tokenizers import Tokenizer, models, pre_tokenizers
from torch.nn import functional as F
from torchvision.datasets import FashionMNIST
from transformers import CLIPTextConfig, CLIPTextModelWithProjection, PreTrainedTokenizerFast, T5Config, T5EncoderModel

THINGS = ["shirt", "trousers", "pullover", "dress", "coat", "sandal", "blouse", "sneaker", "bag", "boot"]
COLOURS = {"red": [1, 0, 0], "green": [0, 1, 0], "blue": [0, 0.4, 1], "yellow": [1, 1, 0], "white": [1, 1, 1]}
FORMS = ["{} {}", "a {} {}", "the {} {}", "one {} {}", "my {} {}", "photo of {} {}", "{} {} on black", "new {} {}"]
PROMPTS = [form.format(colour, thing) for thing in THINGS for colour in COLOURS for form in FORMS]
TINTS = torch.tensor(list(COLOURS.values()))


def build_pipeline(width=96):
    words = ["<end>", *sorted({word for prompt in PROMPTS for word in prompt.split()})]
    tokenizer = Tokenizer(models.WordLevel({word: index for index, word in enumerate(words)}, "<end>"))
    tokenizer.pre_tokenizer = pre_tokenizers.Whitespace()
    tokenizer = PreTrainedTokenizerFast(tokenizer_object=tokenizer, pad_token="<end>", model_max_length=5)
    sizes = {"hidden_size": 32, "intermediate_size": 32, "projection_dim": 32, "num_attention_heads": 2}
    config = CLIPTextConfig(vocab_size=len(words), num_hidden_layers=2, bos_token_id=0, eos_token_id=0, **sizes)
    encoders = [part for _ in range(2) for part in (CLIPTextModelWithProjection(config), tokenizer)]  # left random
    t5 = T5EncoderModel(T5Config(vocab_size=len(words), d_model=64, d_kv=8, d_ff=8, num_layers=1, dropout_rate=0.0))
    transformer = diffusers.SD3Transformer2DModel(4, 1, 4, 3, width // 3, 3, 64, width, 64, 4, 4)
    vae = diffusers.AutoencoderKL.from_pretrained("stabilityai/sd-vae-ft-mse", shift_factor=0.0)
    scheduler = diffusers.FlowMatchEulerDiscreteScheduler()
    return diffusers.StableDiffusion3Pipeline(transformer, scheduler, vae, *encoders, t5, tokenizer)


def train(root="data", steps=2000, count=2500):
    torch.manual_seed(0)
    pipeline, data, count = build_pipeline(), FashionMNIST(root, download=True), int(count)
    colours = torch.randint(len(COLOURS), (count,))
    images = F.pad(data.data[:count, None] / 255, (2, 2, 2, 2)) * TINTS[colours, :, None, None]
    with torch.no_grad():
        with torch.autocast("cpu"):
            latents = torch.cat([pipeline.vae.encode(2 * part - 1).latent_dist.mean for part in images.split(50)])
        latents = latents.float() * pipeline.vae.config.scaling_factor
        tokens, _, pooled, _ = pipeline.encode_prompt([*PROMPTS, ""], None, None, max_sequence_length=5)
    optimizer = Muon(pipeline.transformer.parameters())
    for step in range(int(steps)):
        optimizer.param_groups[0]["lr"] = 4e-3 * min((step + 1) / 100, 1 - step / int(steps))
        rows, sigma = torch.randint(count, (64,)), torch.rand(64, 1, 1, 1)
        texts = (data.targets[rows] * len(COLOURS) + colours[rows]) * len(FORMS) + torch.randint(len(FORMS), (64,))
        texts[torch.rand(64) < 0.1] = len(PROMPTS)  # the empty prompt, for guidance
        noisy = torch.lerp(x := latents[rows], noise := torch.randn_like(x), sigma)
        with torch.autocast("cpu"):
            output = pipeline.transformer(noisy, tokens[texts], pooled[texts], 1000 * sigma.flatten()).sample
        optimizer.zero_grad()
        F.mse_loss(output.float(), noise - x).backward()
        optimizer.step()
    pipeline.save_pretrained("pipeline")
    Path("prompts.txt").write_text("\n".join(PROMPTS) + "\n")


def follow(folder, steps, guidance, root="data"):
    """Print how often the stock pipeline draws the colour and the thing that a held-out prompt names."""
    from rfdistill.data.prompts import divide_prompts

    data, rows = FashionMNIST(root, download=True), torch.tensor(divide_prompts(PROMPTS, 0)["test"]).repeat(5)
    judge = LogisticRegression(C=0.1, max_iter=200).fit(data.data[:6000].flatten(1) / 255, data.targets[:6000])
    pipeline = diffusers.DiffusionPipeline.from_pretrained(folder)
    pipeline.set_progress_bar_config(disable=True)
    options = {"num_inference_steps": int(steps), "guidance_scale": float(guidance), "max_sequence_length": 5}
    torch.manual_seed(1)
    with torch.autocast("cpu"):
        images = pipeline([PROMPTS[row] for row in rows], **options, output_type="pt").images.float()
    colours = (F.normalize(images.mean((2, 3))) @ F.normalize(TINTS).T).argmax(1)
    things = torch.tensor(judge.predict(images.amax(1)[:, 2:-2, 2:-2].flatten(1)))
    is_colour, is_thing = colours == rows // len(FORMS) % len(COLOURS), things == rows // len(FORMS) // len(COLOURS)
    colour, thing = is_colour.float().mean(), is_thing.float().mean()
    print(f"Of {len(rows)} images, {colour:.1%} have the colour, and {thing:.1%} the thing.")


if __name__ == "__main__":
    {"train": train, "follow": follow}[sys.argv[1]](*sys.argv[2:])
