"""Trains small models of other projects on the digits, and saves them as those projects do."""

import torch
from diffusers import AutoencoderKL, DiTPipeline, DiTTransformer2DModel, FlowMatchEulerDiscreteScheduler
from support import user_networks
from support.builders import DIGIT_IMAGES, DIGIT_LABELS, DIGIT_POINTS, build_seeded

TORCHCFM_ARGS = {"dim": [1, 8, 8], "num_channels": 32, "num_res_blocks": 1, "channel_mult": [1, 2], "class_cond": True}
TORCHCFM_ARGS |= {"num_classes": 10, "num_head_channels": 32, "attention_resolutions": "4"}
MONAI_ARGS = {"spatial_dims": 2, "in_channels": 1, "out_channels": 1, "num_class_embeds": 10, "num_res_blocks": 1}
MONAI_ARGS |= {"channels": [16, 16], "attention_levels": [False, False], "norm_num_groups": 2}


def to_hydra_value(arguments):
    """Write a dictionary as Hydra's command line takes it: without spaces, and with bare keys."""
    return str(arguments).replace(" ", "").replace("'", '"').replace('":', ":").replace('{"', "{").replace(',"', ",")


def save_torchcfm_checkpoint(path, steps):
    """Train torchcfm's U-Net with its flow matcher, save it as its CIFAR-10 example does, and return `path`."""
    from torchcfm.conditional_flow_matching import ConditionalFlowMatcher
    from torchcfm.models.unet.unet import UNetModelWrapper

    net = torch.nn.DataParallel(build_seeded(UNetModelWrapper, **TORCHCFM_ARGS), device_ids=[])
    average = torch.optim.swa_utils.AveragedModel(net, multi_avg_fn=torch.optim.swa_utils.get_ema_multi_avg_fn(0.95))
    optimizer, matcher = torch.optim.Adam(net.parameters(), 2e-3), ConditionalFlowMatcher(sigma=0.0)
    schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: min(1, (step + 1) / 20))
    for _ in range(steps):
        rows = torch.randint(len(DIGIT_POINTS), (32,))
        t, x, u = matcher.sample_location_and_conditional_flow(torch.randn_like(DIGIT_POINTS[rows]), DIGIT_POINTS[rows])
        optimizer.zero_grad()
        (net(t, x, DIGIT_LABELS[rows]) - u).square().mean().backward()
        optimizer.step()
        schedule.step()
        average.update_parameters(net)
    states = {"net_model": net, "ema_model": average.module, "sched": schedule, "optim": optimizer}
    torch.save({**{name: part.state_dict() for name, part in states.items()}, "step": steps}, path)
    return path


def save_monai_checkpoint(path, steps):
    """Train MONAI's U-Net with labels by its `RFlowScheduler`, save its state dict, and return it in eval mode.

    As is usual in MONAI, pixels lie in [0, 1], the loss is L1, and whole timesteps count down from 1000.
    """
    from monai.networks.nets import DiffusionModelUNet
    from monai.networks.schedulers import RFlowScheduler

    net, scheduler = build_seeded(DiffusionModelUNet, **MONAI_ARGS), RFlowScheduler(1000, spatial_dim=2)
    optimizer = torch.optim.Adam(net.parameters(), betas=(0.9, 0.95))
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 1e-2, steps, pct_start=0.1, cycle_momentum=False)
    for _ in range(steps):
        rows = torch.randint(len(DIGIT_IMAGES), (32,))
        images = DIGIT_IMAGES[rows]
        noise, timesteps = torch.randn_like(images), scheduler.sample_timesteps(images)
        velocity = net(scheduler.add_noise(images, noise, timesteps), timesteps, class_labels=DIGIT_LABELS[rows])
        optimizer.zero_grad()
        (velocity - (images - noise)).abs().mean().backward()
        optimizer.step()
        schedule.step()
    torch.save(net.state_dict(), path)
    return net.eval()


def train_autoencoder(steps):
    """Train a VAE from 8 × 8 pixels to 4 × 4 × 4, and return it with the digits' latents at about unit variance."""
    blocks = {"down_block_types": ["DownEncoderBlock2D"] * 2, "up_block_types": ["UpDecoderBlock2D"] * 2}
    sizes = {"block_out_channels": [8, 16], "norm_num_groups": 4, "sample_size": 8, "mid_block_add_attention": False}
    vae = build_seeded(AutoencoderKL, in_channels=1, out_channels=1, **blocks, **sizes)
    optimizer = torch.optim.Adam(vae.parameters(), 5e-3)
    for _ in range(steps):
        x = DIGIT_POINTS[torch.randint(len(DIGIT_POINTS), (32,))]
        posterior = vae.encode(x).latent_dist
        optimizer.zero_grad()
        ((vae.decode(posterior.sample()).sample - x).square().mean() + 1e-5 * posterior.kl().mean()).backward()
        optimizer.step()
    with torch.no_grad():
        latents = vae.eval().encode(DIGIT_POINTS).latent_dist.sample()
    vae.register_to_config(scaling_factor=round(1 / float(latents.std()), 3))
    return vae, latents * vae.config.scaling_factor


def save_dit_pipeline(path, vae, latents, steps):
    """Train a DiT on `latents` in diffusers' time direction, save it with `vae` as a pipeline, and return `path`.

    The DiT class has label dropout built in, so the model can be guided.
    """
    sizes = {"num_attention_heads": 2, "attention_head_dim": 24, "num_layers": 2, "patch_size": 2, "sample_size": 4}
    dit = build_seeded(DiTTransformer2DModel, in_channels=4, num_embeds_ada_norm=10, **sizes)

    def call_dit(module, x, t, y):
        return module(x, 1000 * (1 - t), y).sample

    user_networks.train_flow(dit, call_dit, latents, DIGIT_LABELS, target="backwards", steps=steps, lr=4e-3)
    DiTPipeline(dit, vae, FlowMatchEulerDiscreteScheduler(shift=2.0)).save_pretrained(path)
    return path
