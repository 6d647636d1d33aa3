"""The site that `make docs` builds."""

import importlib
import re

import pytest
from helpers import ROOT, python

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("site")]

PUBLIC = (
    "",
    ".models",
    ".datamodules",
    ".datamodules.synthetic",
    ".callbacks",
    ".simulator",
    ".files",
    ".mlflow",
)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    pytest.importorskip("mkdocs")
    folder = tmp_path_factory.mktemp("site")
    python("-m", "mkdocs", "build", "--strict", "--site-dir", folder, cwd=ROOT)
    return folder


def text_of(files):
    return "".join(file.read_text(encoding="utf-8") for file in files)


@pytest.mark.parametrize("module", [f"lightning_njode{suffix}" for suffix in PUBLIC])
def test_every_public_name_has_an_entry(site, module):
    """mkdocstrings leaves out a name that has no docstring."""
    entries = set(re.findall(r'<h\d id="([\w.]+)"', text_of(site.glob("api/*.html"))))
    names = importlib.import_module(module).__all__
    assert names and not {f"{module}.{name}" for name in names} - entries


def test_the_site_loads_nothing_from_the_network(site):
    pages, styles = text_of(site.rglob("*.html")), text_of(site.rglob("*.css"))
    loaded = re.findall(r'<(?:script|img|link|iframe)\b[^>]*\b(?:src|href)="([^"]+)"', pages)
    loaded += re.findall(r"""(?:url\(|@import )["']?([^)"']+)""", styles)
    assert loaded and not [address for address in loaded if re.match(r"(https?:)?//", address)]


def test_a_link_to_a_source_file_leads_to_its_code(site):
    assert 'href="source/examples/own_model.py.html"' in text_of([site / "extending.html"])
    assert "FadingLastValue" in text_of([site / "source/examples/own_model.py.html"])
