"""Build pieces of HTML, in which every plain string is escaped."""

import html
from collections.abc import Iterable, Mapping, Sequence


class Html(str):
    """This is markup, which is not escaped again."""

    __slots__ = ()


def joined(parts: Iterable[str]) -> Html:
    """Return the parts one after the other. Those that are not `Html` are taken as text."""
    text = "".join(p if isinstance(p, Html) else html.escape(p, quote=False) for p in parts)
    return Html(text.encode(errors="replace").decode())  # A file's name may not be Unicode.


def element(name: str, *content: str, **attributes: object) -> Html:
    """Return an element. In an attribute's name `_` stands for `-`, and a last one is dropped."""
    pairs = (
        f' {key.rstrip("_").replace("_", "-")}="{html.escape(str(value))}"'
        for key, value in attributes.items()
    )
    end = "" if name == "img" else f"</{name}>"
    return Html(f"<{name}{''.join(pairs)}>{joined(content)}{end}")


def table(heads: Sequence[str], rows: Iterable[Sequence[str]], **attributes: object) -> Html:
    """Return a table with a heading over each column."""
    head = element("tr", *(element("th", text, scope="col") for text in heads))
    body = (element("tr", *(element("td", text) for text in row)) for row in rows)
    return element("table", element("thead", head), element("tbody", *body), **attributes)


def notebook_summary(title: str, facts: Mapping[str, str], *more: str) -> str:
    """Return a title and named facts for a notebook, which will find no formulas in them."""
    left = "text-align: left; vertical-align: top"
    rows = (
        element("tr", element("th", name, style=left), element("td", text, style=left))
        for name, text in facts.items()
    )
    parts = (element("strong", title), element("table", *rows), *more)
    return str(element("div", *parts, class_="tex2jax_ignore mathjax_ignore"))
