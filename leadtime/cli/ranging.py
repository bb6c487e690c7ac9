"""The command for slopes, ranges and bid prices."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from leadtime.cli.common import SECONDS, AsJson, DynamicsOption, ScenarioFile, Seconds, job

if TYPE_CHECKING:
    from leadtime.studies.postoptimal.bids import BidPrices

# Also those that we cannot draw, which must be refused and not filled with CSV.
_PICTURES = (".png", ".svg", ".pdf", ".jpg", ".jpeg", ".gif", ".bmp", ".tif", ".tiff", ".webp", ".eps", ".emf")


def sensitivity(
    file: ScenarioFile,
    bid_file: Annotated[
        Path | None,
        typer.Option(
            "--bid-prices", metavar="FILE", help="Write the bid prices as CSV, or draw them (.png, .svg or .pdf)."
        ),
    ] = None,
    seconds: Seconds = SECONDS,
    dynamics: DynamicsOption = None,
    as_json: AsJson = False,
) -> None:
    """Find the slope and range of each price, cost and limit."""
    is_a_picture = bid_file is not None and bid_file.suffix.lower() in _PICTURES
    table, plot = (None, bid_file) if is_a_picture else (bid_file, None)
    with job(as_json, seconds, (file,), (table,), dynamics=dynamics, plot=plot) as run:
        import leadtime
        from leadtime.model.money import framing_of
        from leadtime.present.ranging import describe_sensitivity

        problem = run.problem(file)
        result = leadtime.sensitivity(problem, bid_prices=bid_file is not None, time_limit=run.deadline)
        page, files = describe_sensitivity(result, framing_of(problem.scenario)), []
        if bid_file is not None and result.bid_prices is not None:
            _write(result.bid_prices, bid_file, is_a_picture)
            page.say(*result.bid_prices.notes, f"Wrote {bid_file}.")
            files.append(str(bid_file))
        has_all_files = bid_file is None or bool(files)
        run.finish(result.to_dict() | {"files": files}, page, result.finished and has_all_files)


def _write(bids: "BidPrices", path: Path, is_a_picture: bool) -> None:
    import leadtime
    from leadtime.tables.writing import write_csv

    if is_a_picture:
        leadtime.save_figure(leadtime.plot_bid_prices(bids), path)
        return
    records = bids.to_records()
    write_csv(path, list(records[0]), (list(record.values()) for record in records))


COMMANDS = (sensitivity,)
