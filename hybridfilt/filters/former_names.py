"""The names that the hooks had in release 0.1. A filter that was written with them keeps working."""

FORMER_NAMES = {
    "initial_belief": "_initial",
    "discretize": "_frame",
    "predict_belief": "_predict",
    "update_belief": "_update",
    "step_belief": "_step",
    "project_belief": "_project",
    "summarize": "_report",
    "summarize_mean": "_report_mean",
    "smooth_series": "_smooth",
    "run_steps": "_loop",
    "time_as_batch": "_block",
    "forecast_origin": "_outlook",
}


def alias_former_names(kind: type) -> None:
    """Give each hook of the class ``kind`` both its names, so that either can be overridden or called by `super`."""
    for name, former in FORMER_NAMES.items():
        owners = [base for base in kind.__mro__ if name in vars(base) or former in vars(base)]
        if not owners:
            continue
        members = vars(owners[0])
        if name in members and former not in members:
            setattr(kind, former, members[name])
        elif former in members and name not in members:
            setattr(kind, name, members[former])
