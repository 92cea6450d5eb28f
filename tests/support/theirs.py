"""Trained models of other projects, saved as those projects save them."""

import torch
from diffusers import AutoencoderKL, DiTPipeline, DiTTransformer2DModel, FlowMatchEulerDiscreteScheduler
from support import owners

OWNERS = owners.__file__
IMAGES, LABELS = owners.digits()
UNIT = 2 * IMAGES - 1
TORCHCFM = {"dim": [1, 8, 8], "num_channels": 32, "num_res_blocks": 1, "channel_mult": [1, 2], "class_cond": True}
TORCHCFM |= {"num_classes": 10, "num_head_channels": 32, "attention_resolutions": "4"}


def plain(module, x, t, y):
    return module(x, t, y)


def seeded(make, *arguments, **options):
    torch.manual_seed(0)
    return make(*arguments, **options)


def typed(arguments):
    return str(arguments).replace(" ", "").replace("'", '"').replace('":', ":").replace('{"', "{").replace(',"', ",")


def torchcfm_checkpoint(path, steps):
    """Its own network and flow matcher, and the dictionary of its CIFAR-10 example."""
    from torchcfm.conditional_flow_matching import ConditionalFlowMatcher
    from torchcfm.models.unet.unet import UNetModelWrapper

    net = torch.nn.DataParallel(seeded(UNetModelWrapper, **TORCHCFM), device_ids=[])
    average = torch.optim.swa_utils.AveragedModel(net, multi_avg_fn=torch.optim.swa_utils.get_ema_multi_avg_fn(0.95))
    optimizer, matcher = torch.optim.Adam(net.parameters(), 2e-3), ConditionalFlowMatcher(sigma=0.0)
    schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: min(1, (step + 1) / 20))
    for _ in range(steps):
        rows = torch.randint(len(UNIT), (32,))
        t, x, u = matcher.sample_location_and_conditional_flow(torch.randn_like(UNIT[rows]), UNIT[rows])
        optimizer.zero_grad()
        (net(t, x, LABELS[rows]) - u).square().mean().backward()
        optimizer.step(), schedule.step(), average.update_parameters(net)
    states = {"net_model": net, "ema_model": average.module, "sched": schedule, "optim": optimizer}
    torch.save({**{name: part.state_dict() for name, part in states.items()}, "step": steps}, path)
    return path


def autoencoder(steps):
    """8 × 8 pixels to 4 × 4 × 4, and the latents of the digits at about unit variance."""
    blocks = {"down_block_types": ["DownEncoderBlock2D"] * 2, "up_block_types": ["UpDecoderBlock2D"] * 2}
    sizes = {"block_out_channels": [8, 16], "norm_num_groups": 4, "sample_size": 8, "mid_block_add_attention": False}
    vae = seeded(AutoencoderKL, in_channels=1, out_channels=1, **blocks, **sizes)
    optimizer = torch.optim.Adam(vae.parameters(), 5e-3)
    for _ in range(steps):
        x = UNIT[torch.randint(len(UNIT), (32,))]
        posterior = vae.encode(x).latent_dist
        optimizer.zero_grad()
        ((vae.decode(posterior.sample()).sample - x).square().mean() + 1e-5 * posterior.kl().mean()).backward()
        optimizer.step()
    with torch.no_grad():
        latents = vae.eval().encode(UNIT).latent_dist.sample()
    vae.register_to_config(scaling_factor=round(1 / float(latents.std()), 3))
    return vae, latents * vae.config.scaling_factor


def dit_pipeline(path, vae, latents, steps):
    """In diffusers' direction, with the label dropout that the class has built in."""
    sizes = {"num_attention_heads": 2, "attention_head_dim": 24, "num_layers": 2, "patch_size": 2, "sample_size": 4}
    dit = seeded(DiTTransformer2DModel, in_channels=4, num_embeds_ada_norm=10, **sizes)
    owners.train(dit, lambda m, x, t, y: m(x, 1000 * (1 - t), y).sample, latents, LABELS, "backwards", steps, 4e-3)
    DiTPipeline(dit, vae, FlowMatchEulerDiscreteScheduler(shift=2.0)).save_pretrained(path)
    return path
