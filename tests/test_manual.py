"""The manual reads whole as plain Markdown, and the benchmarks can update it."""

import re
import shlex
import shutil
from pathlib import Path

import fetch_data
import pytest

from mne_calderon._cli.arguments import parse_arguments

ROOT = Path(__file__).parents[1]


def links(page):
    """Return the file and the anchor of each link."""
    text = page.read_text(encoding="utf-8")
    found = re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text)
    return [
        (page.parent / target if target else page, anchor) for target, anchor in found
    ]


def anchors(page):
    titles = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]


def test_the_readme_leads_to_every_page_and_none_needs_a_build():
    pages = {path for path, _ in links(ROOT / "README.md") if path.suffix == ".md"}
    assert pages == set(ROOT.glob("docs/*.md")) - {ROOT / "docs/index.md"}
    for page in [ROOT / "README.md", *pages]:
        assert "```{" not in page.read_text(encoding="utf-8"), page
        for path, anchor in links(page):
            assert path.exists() and (not anchor or anchor in anchors(path)), (
                page,
                anchor,
            )


def test_the_manuals_commands_have_real_flags():
    text = "".join(page.read_text(encoding="utf-8") for page in ROOT.glob("docs/*.md"))
    commands = re.findall(
        r"^mne-calderon ([a-z]+ -.*|bids .*)", text.replace("\\\n", ""), re.M
    )
    assert len(commands) > 5
    for command in commands:
        parse_arguments(shlex.split(command))


def test_a_benchmark_replaces_its_own_table_only(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    from benchmarks import common

    monkeypatch.setattr(common, "DOCS", tmp_path)
    page = Path(shutil.copy(ROOT / "docs" / "benchmarks.md", tmp_path))
    before = page.read_text(encoding="utf-8").split("<!--")
    common.write_table("fmm", ["a", "b"], [[1, 2]])
    after = page.read_text(encoding="utf-8").split("<!--")
    assert [new for old, new in zip(before, after, strict=True) if new != old] == [
        " table: fmm -->\n\n| a | b |\n| --- | --- |\n| 1 | 2 |\n\n"
    ]
    with pytest.raises(LookupError, match="table: absent"):
        common.write_table("absent", ["a"], [])


def test_the_data_are_fetched_from_local_copies_and_skips_name_the_command(tmp_path):
    flags = []
    for source, files in fetch_data.SOURCES.items():
        flags += [f"--{source}", str(tmp_path / source)]
        for name, path in files.items():
            (tmp_path / source / path).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / source / path).write_text(name)
    (tmp_path / "data").mkdir()
    (tmp_path / "data/kit_raw.fif").write_text("kept")
    fetch_data.main([str(tmp_path / "data"), *flags])
    found = {p: p.read_text() for p in (tmp_path / "data").rglob("*") if p.is_file()}
    assert len(found) == sum(map(len, fetch_data.SOURCES.values()))
    assert found.pop(tmp_path / "data/kit_raw.fif") == "kept"
    assert all(path == tmp_path / "data" / name for path, name in found.items())
    assert (
        fetch_data.hint("sample-trans.fif") == "python -m tests.fetch_data fetches it"
    )
