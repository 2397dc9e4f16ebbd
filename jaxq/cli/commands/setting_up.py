"""The commands that help to get started. Their docstrings are the help text."""

import contextlib
import json
import shutil
import subprocess
from importlib import resources
from pathlib import Path
from typing import Any

from jaxq.cli import output
from jaxq.cli.options import Json, Overwrite
from jaxq.cli.status import showing_progress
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


def schema() -> None:
    """Print the JSON Schema of scenarios, with which an editor completes and checks them."""
    from jaxq.scenario.schema import schema

    print(json.dumps(schema(), indent=1, ensure_ascii=False))


def devices(*, check: bool = False, as_json: Json = False) -> int:
    """Say which devices will be used, and what to install for a GPU that is not.

    Args:
        check: Also hold their answers against exact ones, and time them beside the CPU. It takes a few minutes.
    """
    import jax

    from jaxq.machines.cores import core_count

    used, backend, folder = jax.local_devices(), jax.default_backend(), cache.usual_folder()
    folder = folder if folder and cache.is_private(folder) else None
    unused = _nvidia_gpus() if backend == "cpu" else []
    advice = None
    if unused and jax.config.values["jax_platforms"] == "cpu":
        advice = "JAX_PLATFORMS=cpu hides it. Unset that."
    elif unused:
        advice = (
            'Run pip install "jax[cuda13]" in this environment, or "jax[cuda12]" if nvidia-smi shows a CUDA version '
            "below 13. If that is installed, update the NVIDIA driver."
        )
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
    if not check:
        return output.finish(as_json, data, rows, ())
    checks = _checks(is_cpu=backend == "cpu")
    failed = "; ".join(own["case"] for own in checks if not own["holds"])
    notes = [f"These cases do not hold: {failed}. Set JAX_PLATFORMS=cpu to do without the device."] * bool(failed)
    heads = "Case", "Answer", "Exact", "Holds", "M steps/s", "On the CPU"
    return output.finish(
        as_json, data | {"checks": checks}, [*rows, *output.columns(heads, *map(_cells, checks))], notes
    )


def _checks(*, is_cpu: bool) -> list[dict[str, Any]]:
    from jaxq.cli.commands.device_check import checked_cases, speeds_on_the_cpu

    with showing_progress():
        checks = checked_cases()
        speeds = [own["steps_per_second"] for own in checks] if is_cpu else speeds_on_the_cpu()
    return [own | {"cpu_steps_per_second": speeds and speeds[place]} for place, own in enumerate(checks)]


def _cells(check: dict[str, Any]) -> list[str]:
    speeds = (check["steps_per_second"], check["cpu_steps_per_second"])
    answers = f"{check['value']:.4g}", f"{check['exact']:.4g}", "yes" if check["holds"] else "no"
    return [check["case"], *answers, *(f"{own / 1e6:,.1f}" if own else "failed" for own in speeds)]


def _nvidia_gpus() -> list[str]:
    if program := shutil.which("nvidia-smi"):
        with contextlib.suppress(OSError, subprocess.SubprocessError):
            listing = subprocess.check_output([program, "-L"], text=True, timeout=10, stderr=subprocess.DEVNULL)
            return [line.split(" (UUID")[0] for line in listing.splitlines() if line.startswith("GPU")]
    return [str(path) for path in sorted(Path("/dev").glob("nvidia[0-9]*"))]
