"""The commands that help to get started. Their docstrings are the help text."""

import contextlib
import shutil
import subprocess
from importlib import resources
from pathlib import Path

from jaxq.cli import output
from jaxq.cli.options import Json, Overwrite
from jaxq.machines import cache
from jaxq.text import check_output, replace_file


def example(file: Path | None = None, /, *, overwrite: Overwrite = False) -> int:
    """Write a starter scenario.

    Args:
        file: Where to write it, such as link.toml. By default it is printed.
    """
    starter = (resources.files("jaxq.cli") / "starter.toml").read_text("utf-8")
    if file is None:
        print(starter, end="")
        return 0
    check_output(file, overwrite=overwrite, suffixes=[".toml"])
    replace_file(file, starter.encode())
    return output.finish(False, {}, [("Written to", str(file)), ("Next", f"jaxq dimension {file} --loss 1e-9")], ())


def devices(*, as_json: Json = False) -> int:
    """Say which devices will be used, and what to install for a GPU that is not."""
    import jax

    from jaxq.machines.cores import core_count

    used, backend, folder = jax.local_devices(), jax.default_backend(), cache.usual_folder()
    folder = folder if folder and cache.is_private(folder) else None
    unused = _nvidia_gpus() if backend == "cpu" else []
    advice = None
    if unused and jax.config.values["jax_platforms"] == "cpu":
        advice = "JAX_PLATFORMS=cpu hides it. Unset that."
    elif unused:
        advice = 'Run pip install "jax[cuda12]" in this environment. If that is installed, update the NVIDIA driver.'
    data = {"backend": backend, "devices": [own.device_kind for own in used], "cores": core_count()}
    data |= {"unused_gpus": unused, "advice": advice, "cache": folder and str(folder), "jax": jax.__version__}
    rows = [
        ("Backend", f"{backend}, JAX {jax.__version__}"),
        *((f"Device {own.id}", own.device_kind) for own in used),
        ("Cores", str(core_count())),
        ("Cache", str(folder or "none: it is switched off, or its folder is not yours alone")),
        *(("Unused GPU", name) for name in unused),
        *[("To use it", advice or "")] * bool(advice),
    ]
    return output.finish(as_json, data, rows, ())


def _nvidia_gpus() -> list[str]:
    if program := shutil.which("nvidia-smi"):
        with contextlib.suppress(OSError, subprocess.SubprocessError):
            listing = subprocess.check_output([program, "-L"], text=True, timeout=10, stderr=subprocess.DEVNULL)
            return [line.split(" (UUID")[0] for line in listing.splitlines() if line.startswith("GPU")]
    return [str(path) for path in sorted(Path("/dev").glob("nvidia[0-9]*"))]
