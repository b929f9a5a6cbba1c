import html
import json
import os
import re
import shutil
import subprocess

import pytest

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
FLAGS = [
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update"),
    *(["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []),
]
WIDTHS = {"phone": 360, "desktop": 1280}
# The report allows no script, so a page around it measures it, in frames of each width.
MEASURE = """
<script>
onload = () => document.title = JSON.stringify([...document.querySelectorAll("iframe")].map(f => {
  const page = f.contentDocument, images = [...page.images];
  return {
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    broken: images.filter(image => !image.naturalWidth).length,
    narrowest: Math.min(...images.map(image => image.width)),
    answer: page.querySelector(".answer").getBoundingClientRect().bottom,
  };
}));
</script>
"""

pytestmark = pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not installed")


def browse(page, folder, *action):
    command = [CHROMIUM, *FLAGS, f"--user-data-dir={folder / 'profile'}", *action, page.as_uri()]
    return subprocess.run(command, capture_output=True, check=True, timeout=120).stdout.decode()


def test_the_report_fits_a_phone_and_a_desktop(demo_folder, tmp_path):
    report = html.escape((demo_folder / "report.html").read_text(encoding="utf-8"))
    frames = "".join(f'<iframe width={w} srcdoc="{report}"></iframe>' for w in WIDTHS.values())
    around = tmp_path / "around.html"
    around.write_text(f'<meta charset="utf-8">{frames}{MEASURE}', encoding="utf-8")
    title = re.search("<title>(\\[.*?)</title>", browse(around, tmp_path, "--dump-dom"))[1]
    for device, layout in zip(WIDTHS, json.loads(title), strict=True):
        assert layout["overflow"] == layout["broken"] == 0, device
        assert layout["narrowest"] >= 300, device
        assert layout["answer"] < 500, device


def test_the_report_prints_on_a_few_pages(demo_folder, tmp_path):
    browse(demo_folder / "report.html", tmp_path, f"--print-to-pdf={tmp_path / 'report.pdf'}")
    pages = re.findall(rb"/Type /Page\b", (tmp_path / "report.pdf").read_bytes())
    assert 2 <= len(pages) <= 6
