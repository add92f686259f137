"""`unsmear nodes`."""

from typing import Annotated

import typer

from unsmear.cli.output import JsonFlag, print_json, print_table


def nodes(
    type_name: Annotated[str | None, typer.Argument(metavar="TYPE", help="Such as lms.")] = None,
    as_json: JsonFlag = False,
    markdown: Annotated[bool, typer.Option("--markdown", help="Print the reference page.")] = False,
) -> None:
    """List the types of node, or show the settings of one."""
    from unsmear.nodes.core import descriptions
    from unsmear.nodes.core.registry import node_class, node_types

    kinds = [node_class(name) for name in ([type_name] if type_name else node_types())]
    if markdown:
        print(descriptions.reference_page())
    elif as_json:
        schemas = {kind.type_name: descriptions.schema_of(kind) for kind in kinds}
        print_json(schemas[type_name] if type_name else schemas)
    elif type_name:
        print(descriptions.description_of(kinds[0]))
        for row in descriptions.setting_rows(kinds[0].settings_class):
            notes = [
                row.values,
                row.default if row.default == "required" else f"default {row.default}",
            ]
            notes += ["live"] * (row.live == "yes")
            print(f"\n{row.setting}: {row.meaning}\n    {'; '.join(notes)}")
    else:
        print_table((kind.type_name, descriptions.summary_of(kind)) for kind in kinds)
