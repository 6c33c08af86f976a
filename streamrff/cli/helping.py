"""--help, with each command's flags in groups and the usual ones first."""

from typing import Any

from typer.core import TyperCommand

_OTHER = "The model"
# By the names of the parameters, in the order shown. All the others set the model.
_GROUPS = {
    "Usual options": "target classify clusters components max_clusters out keep interval std proba "
    "distance coords subtract decay patterns epsilon rows folder json plot overwrite help",
    _OTHER: "",
    "Reading the input": "columns exclude variable sample_dims weights missing na_values text "
    "header delimiter encoding decimal date_format storage_option",
    "Running": "scheduler workers memory_limit device time_limit checkpoint dry_run seed",
}


class GroupedHelp(TyperCommand):
    def format_options(self, ctx: Any, formatter: Any) -> None:
        records = {p: record for p in self.get_params(ctx) if (record := p.get_help_record(ctx))}
        flags = {p.name: record for p, record in records.items() if p.param_type_name == "option"}
        groups = {"Arguments": [r for p, r in records.items() if p.param_type_name == "argument"]}
        for title, names in _GROUPS.items():
            groups[title] = [flags.pop(name) for name in names.split() if name in flags]
        groups[_OTHER] = list(flags.values())
        for title, listed in groups.items():
            if listed:
                with formatter.section(title):
                    formatter.write_dl(listed)
