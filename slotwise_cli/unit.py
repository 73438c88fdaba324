"""`slotwise unit`: a systemd unit for this user, this program and this edge file."""

import grp
import os
import pwd
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

from slotwise_cli.edge_source import EdgeSource

_GPU_GROUPS = ("render", "video")
_COPIED = re.compile(
    r"PATH|LD_LIBRARY_PATH|STATE_DIRECTORY|XDG_(CACHE|STATE)_HOME|DOCKER_HOST|OLLAMA_MODELS"
    r"|HF_HOME|HF_HUB_CACHE|HUGGINGFACE_HUB_CACHE|LLAMA_CACHE|HSA_OVERRIDE_GFX_VERSION"
    r"|\w+_VISIBLE_DEVICES|CUDA_DEVICE_ORDER|GGML_\w+|LLAMA_ARG_(?!API_KEY$)\w+"
)
"""The variables that say where programs, GPUs and models are, and how they run. None is secret."""
_SECRETS = re.compile(r"SLOTWISE_\w+|HF_TOKEN|(LLAMA|LLAMA_ARG|VLLM)_API_KEY")
SETTINGS = """\
ExecReload=/bin/kill -HUP $MAINPID
# Only the agent is signalled, so that it can drain its services before it stops them. If it is
# killed, its wardens stop them, and the next agent waits for that. With KillMode=mixed, systemd
# would kill them at that moment, in the middle of their saves.
KillMode=process
# An hour for requests to end, ten minutes for a save, and time to report.
TimeoutStopSec=75min
# A service that runs out of memory is the agent's to restart, and must not take the others along.
OOMPolicy=continue
Restart=on-failure
RestartSec=2
# A bad edge file will not mend itself.
RestartPreventExitStatus=2
LimitNOFILE=65536
"""


def unit_for(source: EdgeSource, say: Callable[[str], object], *, for_user: bool) -> str:
    """Raises InputError if the agent could not start with this file."""
    loaded, me = source.load(), pwd.getpwuid(os.getuid())
    words = [sys.executable, "-P", "-m", "slotwise_cli", "agent"]
    words += [os.path.abspath(source.file)] if source.file else []
    words += [f"--models={os.path.abspath(folder)}" for folder in source.folders]
    words += [f"--server={loaded.document.data['models']['server']}"] if source.server else []
    # A key that is left behind in this shell would leave the agent open, so the file must exist.
    secrets = Path(me.pw_dir, ".config/slotwise/agent.env")
    if needed := _variables_needed(str(loaded.document.data)):
        say(f"put {', '.join(needed)} in {secrets}, as NAME=value, or the unit will not start")
    lines = [] if for_user else [f"User={me.pw_name}"]
    if not for_user and (groups := " ".join(_existing(_GPU_GROUPS))):
        lines += ["# For ROCm and Vulkan.", f"SupplementaryGroups={groups}"]
    lines.append(f"WorkingDirectory={str(loaded.config.folder.absolute()).replace('%', '%%')}")
    copied = {name: value for name, value in os.environ.items() if _COPIED.fullmatch(name)}
    lines += [f"Environment={_quoted(f'{name}={value}')}" for name, value in sorted(copied.items())]
    lines.append(f"EnvironmentFile={'-' * (not needed)}{str(secrets).replace('%', '%%')}")
    lines.append(f"ExecStart={' '.join(_quoted(word.replace('$', '$$')) for word in words)}")
    if for_user:
        place, enable, order = "~/.config/systemd/user", "systemctl --user", ""
        linger = "\n# To run while you are logged out: loginctl enable-linger"
    else:
        place, enable, linger = "/etc/systemd/system", "sudo systemctl", ""
        order = "Wants=network-online.target\nAfter=network-online.target docker.service\n"
        if loaded.found:
            there = (_quoted(str(each)) for each in loaded.found.places if os.path.exists(each))
            order += f"RequiresMountsFor={' '.join(there)}\n"
    return (
        f"# Save this as {place}/slotwise.service\n# Then: {enable} enable --now slotwise{linger}\n"
        f"[Unit]\nDescription=Slotwise edge agent\n{order}\n"
        + "\n".join(["[Service]", *lines, SETTINGS])
        + f"\n[Install]\nWantedBy={'default' if for_user else 'multi-user'}.target\n"
    )


def _variables_needed(text: str) -> list[str]:
    """Those of this environment that the agent or its edge file would read."""
    named = set(re.findall(r"\$\{?(?:env\.)?(\w+)", text)) - {"HOME", "USER", "PWD", "PORT", "NAME"}
    found = (name for name in os.environ if name in named or _SECRETS.fullmatch(name))
    return sorted(name for name in found if not _COPIED.fullmatch(name))


def _existing(groups: tuple[str, ...]) -> Iterator[str]:
    for group in groups:
        with suppress(KeyError):
            yield grp.getgrnam(group).gr_name


def _quoted(word: str) -> str:
    """As systemd.syntax(7) has it. `%` would begin a specifier."""
    if re.fullmatch(r"[\w/=:.,@+-]+", word):
        return word
    escaped = re.sub(r'[\\"]', r"\\\g<0>", word).replace("\n", r"\n").replace("%", "%%")
    return f'"{escaped}"'
