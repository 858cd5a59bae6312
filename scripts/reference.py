"""An mkdocs hook that writes the API reference from the docstrings."""

import inspect

import docstring_parser
from mkdocs.structure.files import File

import napari_blurkit as bk


def on_files(files, config):
    """Add the page."""
    parts = ["# API reference"]
    for name in bk.__all__:
        package = getattr(bk, name)
        parts += [f"## bk.{name}", package.__doc__]
        parts += [_described(one, getattr(package, one)) for one in package.__all__]
    files.append(File.generated(config, "reference.md", content="\n\n".join(parts)))
    return files


def _described(name: str, thing) -> str:
    text = docstring_parser.parse(inspect.getdoc(thing), docstring_parser.Style.NUMPYDOC)
    lines, entries = [f"### {name}"], [(one.arg_name, one.description) for one in text.params]
    if inspect.isclass(thing):
        found = inspect.getmembers(thing, lambda member: hasattr(member, "attrname") or isinstance(member, property))
        entries += [(key, member.__doc__) for key, member in found if not key.startswith("_")]
    else:
        bare = [one.replace(annotation=one.empty) for one in inspect.signature(thing).parameters.values()]
        lines.append(f"```py\n{name}{inspect.Signature(bare)}\n```")
    lines += [text.short_description, text.long_description]
    lines.append("\n".join(f"- **{key}**: {' '.join((words or '').split())}" for key, words in entries))
    if text.returns:
        lines.append(f"Returns `{text.returns.type_name}`. {text.returns.description or ''}")
    return "\n\n".join(filter(None, lines))
