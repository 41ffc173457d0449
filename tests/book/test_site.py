"""Every page of the site, in a browser with no network."""

import functools
import inspect
import re
import threading
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote, urlsplit

import pytest
from bs4 import BeautifulSoup

import boedlib
from boedlib import checks, exercises, plots, widgets
from tools import book

from . import NOTEBOOKS
from .markup import RAW_MARKUP

pytestmark = [pytest.mark.book, pytest.mark.xdist_group("site")]
each_page = pytest.mark.parametrize("name", [path.stem for path in book.pages()])

# Returns the images that are broken, undescribed, or not opaque and light in the corner. Dark ink on a
# transparent ground is what makes a figure vanish on a dark page.
BAD_IMAGES = """() => [...document.querySelectorAll("article img")].filter((image) => {
  if (!image.naturalWidth || image.alt.trim().split(" ").length < 4) return true;
  const canvas = document.createElement("canvas").getContext("2d");
  canvas.drawImage(image, 0, 0);
  return Math.min(...canvas.getImageData(0, 0, 1, 1).data) < 230;
}).map((image) => image.alt)"""

# Returns what sticks out of the window without lying in a box that scrolls sideways.
OVERFLOWING = """() => [...document.querySelectorAll("article *")].filter((element) => {
  const box = element.getBoundingClientRect();
  if (element.closest("mjx-assistive-mml")) return false;
  if (!box.width || (box.right <= innerWidth + 1 && box.left >= -1)) return false;
  for (let parent = element.parentElement; parent.tagName != "ARTICLE"; parent = parent.parentElement)
    if (["auto", "scroll"].includes(getComputedStyle(parent).overflowX)) return false;
  return true;
}).map((element) => element.outerHTML.slice(0, 120))"""

UNFOLD = """() => {
  document.querySelectorAll("article details").forEach((details) => (details.open = true));
  document.querySelectorAll(".toggle-hidden").forEach((box) => box.classList.remove("toggle-hidden"));
}"""


@pytest.fixture(scope="module")
def html(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    book.copy_sources(folder / "source")
    assert book.render(folder / "source", folder)
    return folder / "_build" / "html"


@pytest.fixture(scope="module")
def address(html):
    class Handler(SimpleHTTPRequestHandler):
        def log_message(self, *arguments):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), functools.partial(Handler, directory=html)) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


@each_page
def test_a_page_reads_well_in_the_dark_and_on_a_phone(page, address, name):
    page.emulate_media(color_scheme="dark")
    page.goto(f"{address}/chapters/{name}.html")
    page.evaluate("async () => { await window.MathJax?.startup?.promise; await document.fonts.ready; }")
    assert page.get_attribute("html", "data-theme") == "dark"
    solutions = page.locator("article .admonition:has(> .admonition-title:text-matches('^Solution'))")
    assert solutions.count() == solutions.and_(page.locator(".toggle-hidden")).count()
    assert page.locator("article .tag_solution").count() == solutions.locator(".tag_solution").count()
    for exercise in page.locator("article section[id^=exercise-]").all():
        assert exercise.locator("details, .dropdown").count() == 1 + exercise.locator(".tag_check").count()
        assert not re.search("BEGIN SOLUTION|%%solution|Not attempted", exercise.text_content())
    page.evaluate(UNFOLD)

    assert page.locator("article .math:not(:has(mjx-container))").all_text_contents() == []
    assert page.locator("mjx-merror, mjx-mtext[style*='red'], .problematic").all_text_contents() == []
    assert page.locator("article").evaluate(RAW_MARKUP) == []
    assert page.evaluate(BAD_IMAGES) == []

    for slider in page.locator(".boed-slider").all():
        frames = set()
        for key in ("Home", "End"):
            slider.locator("input").press(key)
            frames.add(slider.locator("img").get_attribute("src"))
        assert len(frames) == 2
    assert page.locator("article :is(input, select):not(.boed-slider *), script[type*='widget']").count() == 0

    page.set_viewport_size({"width": 360, "height": 740})
    assert page.evaluate(OVERFLOWING) == []
    page.wait_for_function("document.documentElement.scrollWidth <= innerWidth", timeout=10_000)
    assert page.faults == []


def test_every_link_within_the_site_leads_somewhere(html):
    soups = {path: BeautifulSoup(path.read_bytes(), "html.parser") for path in html.glob("chapters/*.html")}
    anchors = {path: {tag["id"] for tag in soup.select("[id]")} for path, soup in soups.items()}
    broken = []
    for path, soup in soups.items():
        for link in soup.select("a[href]"):
            url = urlsplit(link["href"])
            target = (path.parent / unquote(url.path)).resolve() if url.path else path
            lost = url.fragment and target in anchors and unquote(url.fragment) not in anchors[target]
            if not url.scheme and (lost or not target.exists()):
                broken.append(f"{path.name}: {link['href']}")
    assert len(soups) == len(book.pages())
    assert broken == []


def test_the_download_button_gives_the_file_that_binder_opens(html):
    for path in NOTEBOOKS:
        assert (html / "_sources" / "chapters" / path.name).read_bytes() == path.read_bytes()


def test_the_front_door_leads_to_the_welcome_page_and_search_finds_a_chapter(page, address):
    page.goto(address)
    page.wait_for_url("**/chapters/welcome.html")
    page.locator(".search-button__button:visible").first.click()
    page.locator("input[type=search]:visible").fill("Donsker")
    page.keyboard.press("Enter")
    page.locator("ul.search a[href*='likelihood-free-ace.html']").first.click()
    page.wait_for_url("**/likelihood-free-ace.html*")
    assert page.faults == []


def test_the_reference_documents_every_public_name(html):
    soup = BeautifulSoup((html / "chapters" / "api.html").read_bytes(), "html.parser")
    documented = {tag["id"].removeprefix("module-") for tag in soup.select("[id]")}
    exported = [getattr(boedlib, name) for name in boedlib.__all__]
    modules = [boedlib, *filter(inspect.ismodule, exported), plots, widgets, checks, exercises]
    public = {
        f"{module.__name__.replace('.notebook', '')}.{name}"  # the reference uses the short paths
        for module in modules
        for name in module.__all__
        if module is boedlib or getattr(module, name) is not getattr(boedlib, name, None)  # once is enough
    }
    assert public - documented == set()
