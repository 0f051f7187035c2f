"""Whether a version is the official result, and how it departs from that."""

from ultimo.data.store.version import Version


def standing(version: Version) -> list[str]:
    """Return remarks for a version's heading: why it is not official, and why it was run."""
    run, remarks = version.manifest["run"], []
    if not version.official:
        remarks.append(f"Not the official result: {'; '.join(departures(version)) or 'a what-if'}.")
    if run["reason"]:
        remarks.append(f"Reason: {run['reason']}")
    if run.get("identical_to"):
        remarks.append(
            f"Identical to version {run['identical_to']}: same inputs, code and results."
        )
    return remarks


def departures(version: Version) -> list[str]:
    """List the ways in which a run differs from the valuation file's own full valuation."""
    run = version.manifest["run"]
    is_partial = set(version.manifest["settings"]["stages"]) - set(run["stages"])
    only = [key for key in ("stages" if is_partial else "", "funds", "products") if run.get(key)]
    return [
        *(f"{key} {', '.join(run[key])} only" for key in only),
        *(f"{key} {value}" for key, value in run.get("changes", {}).items()),
        *([f"stress {run['stress']}"] if run["stress"] else []),
        *([f"a rerun of version {run['repeats']}"] if run.get("repeats") else []),
    ]
