"""Lay out the results as a Markdown table, with each one's ratios to the peers."""

from collections.abc import Iterator

from arrays.contenders import PEERS, Result

COLUMNS = {  # key: (heading, format)
    "rms": ("rms", ".4f"),
    "ripple": ("ripple", ".1e"),
    "flagged": ("flagged", ".0%"),
    "cpu_s": ("CPU s", ".0f"),
    "peak_gb": ("GB", ".2f"),
    **{f"rms/{peer}": (f"rms/{peer}", ".2f") for peer in PEERS},
    **{f"cpu_s/{peer}": (f"CPU/{peer}", ".1f") for peer in PEERS},
    "flux_scale": ("flux scale", "+.4f"),
    "actual_over_stated": ("actual/stated", ".2f"),
    "within_1": ("within 1", ".0%"),
    "within_2": ("within 2", ".0%"),
    "kept_median": ("kept, median", ".2f"),
    "kept_least": ("kept, least", ".2f"),
}


def table(observations: dict[str, dict[str, Result]]) -> str:
    """``observations`` holds each observation's results, by the name of the contender."""
    lines = [["observation", "gains", *(heading for heading, _ in COLUMNS.values())]]
    for observation, results in observations.items():
        lines += [[observation, name, *cells(row)] for name, row in rows(results)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    scores = [f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines]
    return "\n".join([*scores, "", *evidences(observations)])


def evidences(observations: dict[str, dict[str, Result]]) -> Iterator[str]:
    for observation, results in observations.items():
        for name, result in results.items():
            for row in result.get("evidences", ()):
                yield (
                    f"{observation}, {name}, {row['model']}: ln Z {row['log_z']:.2f} ± "
                    f"{row['log_z_err']:.2f}, {row['check']}, noise scale "
                    f"{row.get('noise_scale') or float('nan'):.3f}. {row.get('misfit') or ''}"
                )


def rows(results: dict[str, Result]) -> Iterator[tuple[str, Result]]:
    """Yield each result with its ratios to the peers' smoothed gains, and any unsmoothed one."""
    for name, result in results.items():
        ratios = {
            f"{key}/{peer}": result[key] / results[peer][key]
            for key in ("rms", "cpu_s")
            for peer in PEERS
            if peer in results
        }
        yield name, {**result, **ratios}
        if "raw" in result:
            yield f"{name}, raw", result["raw"]


def cells(row: Result) -> list[str]:
    return [format(row[key], style) if key in row else "" for key, (_, style) in COLUMNS.items()]
