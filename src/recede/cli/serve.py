"""`recede serve`: a simulated plant to rehearse against."""

import contextlib
import shlex
import sys
from pathlib import Path
from typing import Annotated

import typer

from recede.cli.loading import load
from recede.cli.options import Method, Target
from recede.cli.output import reporting
from recede.files.writing import checked_path
from recede.live.extra import require_asyncua
from recede.live.rehearsal import Rehearsal
from recede.problem.options import check_positive


def serve_command(
    target: Target,
    port: Annotated[int, typer.Option(min=0, max=65535, help="On 127.0.0.1. With 0, any free one.")] = 4840,
    tags: Annotated[
        Path | None, typer.Option(help="Write a TOML file for recede live here, unless it exists.")
    ] = None,
    speed: Annotated[float, typer.Option(help="How many times faster than real time.")] = 1.0,
    watchdog: Annotated[
        int | None, typer.Option(min=1, help="Fall to manual after this many samples without a heartbeat.")
    ] = None,
    secure: Annotated[
        Path | None, typer.Option(metavar="FOLDER", help="Sign and encrypt, with certificates made there.")
    ] = None,
    user: Annotated[
        str | None, typer.Option(help="With --secure: require this user, with RECEDE_PASSWORD.")
    ] = None,
    method: Method = None,
) -> None:
    """Serve a simulated plant over OPC UA on this machine, to rehearse recede live against."""
    out = sys.stdout

    def say(line: str) -> None:
        print(line, file=out, flush=True)

    def ready(endpoint: str, text: str) -> None:
        if tags is not None and not tags.exists():
            tags.write_text(text, encoding="utf-8")
            words = ["recede", "live", target, str(tags), *(["--method", method] if method else [])]
            say(f"Wrote {tags}. Run: {shlex.join(words)} [--write]")
        elif tags is None:
            say(f"Tags for recede live (--tags FILE writes them):\n\n{text}")
        elif tags.read_text(encoding="utf-8", errors="replace") != text:
            say(f"{tags} exists, and is left as it is. These are the server's tags:\n\n{text}")
        say(f"Serving {target} at {endpoint}. Stop with Ctrl-C.")

    with reporting(target):
        if user and secure is None:
            raise ValueError("--user needs --secure, so that the password is encrypted.")
        if tags is not None:
            checked_path(tags, "--tags")
        speed, loop = check_positive(speed, "--speed"), load(target).live_loop(method)
        plant = Rehearsal(loop)
        require_asyncua()
        import asyncio

        from recede.live.server import Hosting, PlantServer

        hosting = Hosting(port, loop.get("time_unit") or 1.0, speed, watchdog, secure, user)
        with contextlib.suppress(KeyboardInterrupt):
            asyncio.run(PlantServer(plant, hosting, say).serve(ready))
