"""`recede live`: a controller against a plant, over OPC UA."""

import contextlib
import logging
import signal
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from threading import Event, Thread
from typing import Annotated, Any

import numpy as np
import typer

from recede.cli.loading import load
from recede.cli.options import Method, Target
from recede.cli.output import FAILED, complain, reporting
from recede.live import Tick, run_live
from recede.live.config import read_config
from recede.live.extra import require_asyncua
from recede.live.loop import events
from recede.live.rules import checked_files
from recede.model.names import listing


def live_command(
    target: Target,
    tags: Annotated[Path, typer.Argument(metavar="TAGS.toml", help="The server, and the tag of each name.")],
    write: Annotated[bool, typer.Option("--write", help="Control the plant. Otherwise only advise.")] = False,
    check: Annotated[
        bool, typer.Option("--check", help="Check the file, the connection and the tags, and write nothing.")
    ] = False,
    allow_unsecured: Annotated[
        bool, typer.Option("--allow-unsecured", help="Reach another machine without signing or encryption.")
    ] = False,
    method: Method = None,
    steps: Annotated[int | None, typer.Option(min=1, help="Stop after this many samples.")] = None,
) -> None:
    """Run the estimator and the controller against a plant, over OPC UA."""
    out, last = sys.stdout, None
    with reporting(target):
        loop = load(target).live_loop(method)
        mpc, estimator = loop["mpc"], loop.get("estimator")
        config = read_config(tags, mpc, estimator, loop.get("time_unit") or 1.0, allow_unsecured)
        options = config.options
        pace = f"A sample lasts {mpc.dt * options['time_unit']:g} s."
        if keeper := checked_files(options["log"], options["checkpoint"], estimator, config.endpoint):
            keeper.load()
        require_asyncua()
        from recede.live.opcua import OpcUa

        def show(tick: Tick) -> None:
            inputs = f"applied {_values(tick.applied)}"
            if tick.move and tick.state != "automatic":
                inputs += f"  advice {_values(tick.move)}"
            with contextlib.suppress(OSError):  # a closed terminal is no reason to stop controlling
                print(f"{tick.time:<10.10g} {tick.state:<12} {inputs}", file=out, flush=True)

        try:
            with OpcUa(config, write) as device:
                if check:
                    for name, value in device.read().items():
                        shown = f"missing ({value})" if isinstance(value, Exception) else _number(value)
                        print(f"{name} = {shown}", file=out)
                    print(f"{tags} fits the controller and {config.endpoint}. {pace}", file=out)
                    return
                with _recorded(options["log"].with_suffix(".events.txt")), _stop_on_signals() as stop:
                    verb = "Controlling" if write else "Advising, without writing, on"
                    events.info("%s %s. %s The log is %s.", verb, config.endpoint, pace, options["log"])
                    options = options | {"steps": steps, "stop": stop, "on_sample": show}
                    last = run_live(mpc, device, estimator, write=write, **options)
        except ConnectionError as error:
            complain(f"Error: {error}")
            raise SystemExit(FAILED) from None
    if last is not None and last.state in ("handed back", "disconnected"):
        raise typer.Exit(FAILED)


def _number(value: Any) -> str:
    elements = [f"{element:.6g}" for element in np.ravel(value)]
    return elements[0] if len(elements) == 1 else f"[{listing(elements, 6)}]"


def _values(values: dict[str, Any]) -> str:
    return listing(f"{name} = {_number(value)}" for name, value in values.items())


@contextlib.contextmanager
def _recorded(path: Path) -> Iterator[None]:
    """Events go to standard error, and to a file with the time in UTC."""
    file, level = logging.FileHandler(path, encoding="utf-8"), events.level
    file.formatter = logging.Formatter("%(asctime)s %(message)s", "%Y-%m-%dT%H:%M:%SZ")
    file.formatter.converter = time.gmtime
    with contextlib.ExitStack() as stack:
        stack.callback(events.setLevel, level)
        stack.callback(file.close)
        events.setLevel(logging.INFO)
        for handler in (file, logging.StreamHandler(sys.stderr)):
            events.addHandler(handler)
            stack.callback(events.removeHandler, handler)
        yield


@contextlib.contextmanager
def _stop_on_signals() -> Iterator[Event]:
    """The sample under way is finished and logged first."""
    stop = Event()
    numbers = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
    with contextlib.ExitStack() as stack:
        for number in numbers:
            if (before := signal.getsignal(number)) is not signal.SIG_IGN:  # as under nohup
                # From a thread, since the handler may interrupt a wait that holds the event's lock.
                signal.signal(number, lambda *_: Thread(target=stop.set).start())
                stack.callback(signal.signal, number, before)
        yield stop
