"""Hub models are fetched without their code, and each failure has its own message. The Hub is a mock on loopback."""

import hashlib
import json
import socket
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
import torch
from diffusers import AutoencoderKL
from huggingface_hub import constants

from rfdistill.errors import UserError
from rfdistill.models.formats.autoencoder import Autoencoder
from rfdistill.models.formats.hub import download_snapshot

COMMIT = "ab" * 20
CPU = torch.device("cpu")
WEIGHTS = "diffusion_pytorch_model"


class MockHub(BaseHTTPRequestHandler):
    """Serves the server's `files` as me/model and me/gated, and hangs up while the server `is_down`."""

    def do_GET(self):
        path, files = self.path.partition("?")[0], self.server.files
        if self.server.is_down:
            return
        if "/me/model" not in path and "/me/gated" not in path:
            self.answer(401, b"", {"X-Error-Code": "RepoNotFound"})
        elif "/tree/" in path:
            tree = [{"type": "file", "path": name, "size": len(data), "oid": COMMIT} for name, data in files.items()]
            self.answer(200, json.dumps(tree).encode())
        elif path.startswith("/api/"):
            info = {"id": "me/model", "sha": COMMIT, "siblings": [{"rfilename": name} for name in files]}
            self.answer(200, json.dumps(info).encode())
        elif "/me/gated" in path:
            self.answer(401, b"", {"X-Error-Code": "GatedRepo"})
        else:
            name = path.partition(f"{COMMIT}/")[2]
            self.answer(200, files[name], {"X-Repo-Commit": COMMIT, "ETag": hashlib.sha1(name.encode()).hexdigest()})

    do_HEAD = do_GET

    def answer(self, status, body, headers=None):
        self.send_response(status)
        for name, value in {"Content-Length": len(body), **(headers or {})}.items():
            self.send_header(name, value)
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(body)

    def log_message(self, *arguments):
        pass


@pytest.fixture
def hub(tmp_path, monkeypatch):
    """Return the mock's server. The client gets an empty cache, sends no token, and can reach nothing else."""
    server = ThreadingHTTPServer(("127.0.0.1", 0), MockHub)
    server.files, server.is_down = {"config.json": b"{}", f"{WEIGHTS}.safetensors": b"weights"}, False
    endpoint, look_up = f"http://127.0.0.1:{server.server_port}", socket.getaddrinfo

    def look_up_only_the_mock(host, port, *arguments, **options):
        assert (host, port) == server.server_address
        return look_up(host, port, *arguments, **options)

    monkeypatch.setattr(socket, "getaddrinfo", look_up_only_the_mock)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    for name, value in {
        "ENDPOINT": endpoint,
        "HUGGINGFACE_CO_URL_TEMPLATE": endpoint + "/{repo_id}/resolve/{revision}/{filename}",
        "HF_HUB_CACHE": str(tmp_path / "cache"),
        "HF_HUB_OFFLINE": False,
        "HF_HUB_DISABLE_IMPLICIT_TOKEN": True,
        "HF_HUB_DISABLE_TELEMETRY": True,
    }.items():
        monkeypatch.setattr(constants, name, value)
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    yield server
    server.shutdown()
    server.server_close()


def test_only_configs_and_the_best_weights_are_fetched(hub):
    wanted = {"model_index.json", "unet/config.json", f"unet/{WEIGHTS}.safetensors", f"vae/{WEIGHTS}.fp16.bin"}
    unwanted = {"pipeline.py", "unet/net.py", "all.ckpt", f"unet/{WEIGHTS}.bin", f"unet/{WEIGHTS}.fp16.safetensors"}
    hub.files = dict.fromkeys(wanted | unwanted, b"{}")
    snapshot = download_snapshot("me/model", "teacher.path")
    assert {str(path.relative_to(snapshot.folder)) for path in snapshot.folder.rglob("*.*")} == wanted
    assert snapshot.revision == COMMIT


def test_an_autoencoder_that_was_fetched_once_loads_without_the_hub(hub, tmp_path, monkeypatch):
    torch.manual_seed(0)
    vae = AutoencoderKL(block_out_channels=(4,), norm_num_groups=2)
    vae.save_pretrained(tmp_path / "vae")
    hub.files = {file.name: file.read_bytes() for file in (tmp_path / "vae").iterdir()} | {f"{WEIGHTS}.bin": b"old"}
    for hub.is_down, is_offline in ((False, False), (True, False), (True, True)):
        monkeypatch.setattr(constants, "HF_HUB_OFFLINE", is_offline)
        torch.testing.assert_close(Autoencoder.load("me/model", CPU).model.state_dict(), vae.state_dict())


@pytest.mark.parametrize(
    ("name", "state", "message"),
    [
        ("me/model", "offline", "is not cached, and the Hub is set to offline: unset HF_HUB_OFFLINE"),
        ("me/model", "down", "is not cached, and .* cannot be reached"),
        ("me/misspelt", "up", "is no folder, and no repository on the Hub"),
        ("me/gated", "up", "is a gated repository: ask for access"),
    ],
)
def test_each_failure_to_fetch_an_autoencoder_has_its_own_message(hub, monkeypatch, name, state, message):
    hub.is_down = state == "down"
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", state == "offline")
    with pytest.raises(UserError, match=f"teacher.vae={name} {message}"):
        Autoencoder.load(name, CPU)


def test_a_download_that_stopped_before_the_weights_is_not_cached(hub):
    (download_snapshot("me/model", "teacher.vae").folder / f"{WEIGHTS}.safetensors").unlink()
    hub.is_down = True
    with pytest.raises(UserError, match="is not cached"):
        Autoencoder.load("me/model", CPU)
