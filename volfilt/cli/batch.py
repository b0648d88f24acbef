"""`volfilt batch`."""

import functools
import os
import re
from typing import TYPE_CHECKING, Any

import click

from volfilt.cli import console, options
from volfilt.errors import DataError, UsageError
from volfilt.vocabulary import OUTPUT_FORMATS

if TYPE_CHECKING:
    from volfilt.batch.schedule import Batch, Executor

_SOME_FAILED = 3


def _report_endings(given: tuple[str, ...], no_report: bool) -> tuple[str, ...]:
    from volfilt.report.files import check_report_path

    options.check_reports(given, no_report)
    endings = [f".report.{each.rpartition('.')[2].lower()}" for each in given or ["json"] * (not no_report)]
    for ending in endings:
        check_report_path(ending)
    return tuple(dict.fromkeys(endings))


def _executor(
    scheduler: str | None, patience: float | None, jobs: int | None, threads: int | None
) -> "Executor":
    if scheduler is not None:
        from volfilt.batch.cluster import run_on_cluster

        return functools.partial(
            run_on_cluster, address=scheduler, threads=threads or 1, patience=patience, tell=console.note
        )
    from volfilt.batch.workers import run_here
    from volfilt.machine import usable_cores

    cores = threads or usable_cores()
    return functools.partial(run_here, jobs=jobs or cores, cores=cores)


@click.command(cls=options.ChainCommand)
@options.words_argument("IN_DIR OUT_DIR [STAGE [STAGE OPTIONS]]...", paths=2)
@options.pipeline_option
@click.option("--include", multiple=True, metavar="GLOB", help="Take only these, as '*T1w*'; may repeat.")
@click.option("--exclude", multiple=True, metavar="GLOB", help="Leave out these; may repeat.")
@click.option("--mask", metavar="PATTERN", help="Each input's mask, as '{dir}/{stem}_mask.nii.gz', or auto.")
@options.outside_option
@options.with_option("PATTERN")
@options.noise_map_option("PATTERN")
@options.volumes_option
@click.option(
    "--format",
    "output_format",
    type=click.Choice(list(OUTPUT_FORMATS), case_sensitive=False),
    help="Default: the input's, and nii.gz for DICOM and pairs.",
)
@options.dtype_option
@options.spacing_option("The voxel size in mm of NPY inputs, such as 1x1x3.")
@options.series_option
@options.resample_slices_option
@click.option(
    "--report", "reports", multiple=True, metavar="KIND", help="json, csv or html; may repeat. Default: json."
)
@options.no_report_option
@click.option("--preview", is_flag=True, help="Write <output stem>.preview.png for each volume.")
@options.window_option
@click.option("--bids", is_flag=True, help="Write a BIDS derivatives dataset.")
@click.option("--desc", metavar="LABEL", help="With --bids, the label after desc-. Default: volfilt.")
@click.option(
    "--jobs", type=click.IntRange(min=1), metavar="N", help="Volumes at once. Default: one for each core."
)
@options.threads_option
@options.memory_option("The most for each volume")
@click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster, as tcp://HOST:8786.")
@options.worker_timeout_option
@click.option("--force", is_flag=True, help="Redo what is up to date too.")
@options.dry_run_option
@options.quiet_option
def batch(
    words: tuple[str, ...],
    pipeline: str | None,
    outside: str,
    output_format: str | None,
    reports: tuple[str, ...],
    no_report: bool,
    bids: bool,
    desc: str | None,
    jobs: int | None,
    threads: int | None,
    scheduler: str | None,
    worker_timeout: int | None,
    force: bool,
    dry_run: bool,
    quiet: bool,
    **settings: Any,
) -> None:
    """Filter every volume in a folder.

    OUT_DIR mirrors the tree of IN_DIR, and gains summary.csv and index.html. A bad file costs that file
    alone. Run it again to go on after a stop, or to redo what has changed.

    \b
      volfilt batch study/ study_clean/ restore
    """
    from volfilt.batch.schedule import Batch
    from volfilt.batch.study import Study

    (in_dir, out_dir), rest = options.split_paths(words, "IN_DIR", "OUT_DIR")
    stages = options.read_chain(rest, pipeline).stages
    if desc is not None and not (bids and re.fullmatch("[a-zA-Z0-9]+", desc)):
        raise UsageError("--desc goes with --bids, and is made of letters and digits.")
    options.check_cluster(scheduler, worker_timeout)
    settings |= {
        "ending": OUTPUT_FORMATS.get(output_format or ""),
        "desc": desc or ("volfilt" if bids else None),
    }
    settings["zero_outside"] = options.zeroes_outside(outside, settings["mask"])
    work = Batch(
        Study(in_dir, out_dir, stages, reports=_report_endings(reports, no_report), **settings), force
    )
    if work.passed_over and not quiet:
        console.note(work.passed_over)
    if not dry_run:
        try:
            with work.claim(), console.volume_bar(len(work.due), quiet) as advance:
                work.run(_executor(scheduler, worker_timeout, jobs, threads), advance)
        except DataError:
            _warn(work)  # the next run finds these volumes up to date, and is silent about them
            raise
    _tell(work, None if dry_run else os.path.join(out_dir, "index.html"), quiet)


def _warn(work: "Batch") -> None:
    done = (row for row in work.rows.values() if row["status"] == "done")
    console.warn(f"{row['label']}: {row['warnings']}" for row in done if row["warnings"])


def _tell(work: "Batch", index: str | None, quiet: bool) -> None:
    from volfilt.batch.summary import tally

    rows = list(work.rows.values())
    _warn(work)
    for row in rows:
        if row["status"] == "failed":
            console.note(f"Failed: {row['label']}: {row['error']}")
        elif row["status"] == "pending" and not quiet:
            console.note(f"Would write {row['output']} from {row['label']}")
    if not quiet:
        console.note(f"{tally(rows)}." + (f" See {index}" if index else ""))
    if any(row["status"] == "failed" for row in rows):
        click.get_current_context().exit(_SOME_FAILED)
