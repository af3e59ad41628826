"""Uses the web view in headless Chromium. The arguments are a function here, and the address."""

import itertools
import os
import shutil
import subprocess
import sys
import time

from openapi_spec_validator import validate
from playwright.sync_api import expect, sync_playwright
from wire import PATIENCE, arppath, eventually, show

ADDRESS = sys.argv[2]
expect.set_options(timeout=PATIENCE * 1000)


def node(page, name):
    return page.get_by_role("button", name=name, exact=True)


def screenshot(page, name):
    page.screenshot(path=f"{os.environ['SCREENSHOTS']}/{name}.png")


def on(host, *command):
    return [os.environ["ARPPATH"], "lab", "exec", host, *command]


def reaches(host, address):
    ping = subprocess.run(on(host, "ping", "-c1", "-W1", address), capture_output=True)
    return ping.returncode == 0


def expect_path(page, source, destination):
    path = [hop["switch"] for hop in show("trace", source, destination)["hops"]]
    expect(page.locator("#path-status")).to_contain_text(" → ".join(path))
    expect(page.locator(".switch.on-path")).to_have_count(len(path))
    return path


def tour(page):
    validate(page.request.get(f"{ADDRESS}openapi.json").json())
    expect(page.locator("#summary")).to_have_text("8 switches · 8 links · 8 hosts")
    eventually(lambda: reaches("h1", "10.0.0.5"))
    load = on("h1", "ping", "-q", "-i0.005", "-s1000", f"-w{PATIENCE}", "10.0.0.5")
    with subprocess.Popen(load, stdout=subprocess.DEVNULL) as traffic:
        for host in ("h1", "h5"):
            node(page, f"host {host}").locator("circle").click()
        old = expect_path(page, "h1", "h5")
        expect(page.locator("#path-status")).to_contain_text("their own frames")
        expect(page.locator(".link.busy.on-path")).to_have_count(4)
        expect(node(page, "switch s5").locator(".note")).to_contain_text("s")

        new = ["s1", *(("s8", "s7", "s6") if old[1] == "s2" else ("s2", "s3", "s4")), "s5"]
        arppath("lab", "link", old[1], old[2], "down")
        cut_at = time.monotonic()
        expect(page.locator("#path-status")).to_contain_text(" → ".join(new))
        print(f"the new path showed after {time.monotonic() - cut_at:.2f} s")
        expect(page.locator(".link.down")).to_have_count(1)
        expect(page.locator(".link.busy:not(.on-path)")).to_have_count(0)
        node(page, f"switch {new[2]}").click()
        expect(page.locator("#switch")).to_contain_text(f"{new[2]}-eth2")
        screenshot(page, "web-view")
        traffic.terminate()

    page.get_by_label("Show").select_option("table size")
    expect(node(page, "switch s5").locator(".note")).to_contain_text("entries")
    page.get_by_text("Add a rule").click()
    page.get_by_label("Source IP").fill("10.0.0.300")
    node(page, "Add").click()
    expect(page.locator("#rule-error")).to_contain_text("srcIp must be")
    expect(page.get_by_label("Source IP")).to_have_attribute("aria-invalid", "true")
    page.get_by_label("Source IP").fill("10.0.0.1")
    page.get_by_label("Destination IP").fill("10.0.0.5")
    node(page, "Add").click()
    expect(page.locator("#switch")).to_contain_text("deny from 10.0.0.1 to 10.0.0.5")
    eventually(lambda: not reaches("h1", "10.0.0.5") and reaches("h2", "10.0.0.5"))
    page.get_by_role("button", name="Remove").click()
    eventually(lambda: reaches("h1", "10.0.0.5"))
    node(page, "Block this pair").click()
    expect(page.locator("#path-status")).to_contain_text("No path")
    assert not reaches("h1", "10.0.0.5")


def crowd(page):
    links = len(show("lab", "status")["cables"]) - 100
    expect(page.locator("#summary")).to_have_text(f"100 switches · {links} links · 100 hosts")
    page.get_by_label("From", exact=True).fill("h1")
    page.get_by_label("To", exact=True).fill("h70")
    expect(page.locator("#path-status")).to_contain_text("s70, as seen")
    screenshot(page, "web-view-100")
    boxes = [it.bounding_box() for it in page.locator(".switch .shape").all()]
    frame = page.locator("#graph").bounding_box()

    def overlap(a, b):
        axes = (("x", "width"), ("y", "height"))
        return all(a[at] < b[at] + b[size] and b[at] < a[at] + a[size] for at, size in axes)

    assert all(overlap(box, frame) for box in boxes)
    assert not any(overlap(a, b) for a, b in itertools.combinations(boxes, 2))


def keyboard(page):
    expect(page.locator("#summary")).to_contain_text("1 links")
    page.keyboard.press("Tab")
    expect(node(page, "switch s1")).to_be_focused()
    page.keyboard.press("Enter")
    expect(page.locator("#switch-title")).to_have_text("Switch s1 (<img src=x>)")
    expect(page.locator("#switch")).to_contain_text("tenant 7")
    assert page.locator("img").count() == 0
    for arrow in ("ArrowLeft", "ArrowRight"):
        for key in (arrow, arrow, arrow, "Enter"):
            page.keyboard.press(key)
    expect(page.locator("#path-status")).to_contain_text("probes in tenant 7")
    for key in ("Tab", "Tab", "Tab", "Tab", "Enter"):
        page.keyboard.press(key)
    expect(page.locator("#rules li")).to_have_count(2)
    eventually(lambda: not reaches("h1", "10.0.0.2"))


def overruled(page):
    page.request.post(f"{ADDRESS}p4fw/rules", data={"ipProto": "icmp"})
    expect(page.locator("#rules li")).to_have_text("1: deny proto 1, priority 1000Remove")
    arppath("rule", "add", "--name", "s2", "allow icmp")
    expect(page.locator("#rules li")).to_contain_text(
        "Not in force on s2: a rule of the switch's own"
    )
    expect(page.locator("#summary")).to_contain_text("2 switches (1 with rules not in force)")
    node(page, "switch s2").click()
    expect(page.locator("#switch-facts")).to_contain_text("1 of the rules and spreads not in force")


with sync_playwright() as playwright:
    browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
    page = browser.new_page(viewport={"width": 1400, "height": 860})
    page.set_default_timeout(PATIENCE * 1000)
    trouble = []
    page.on("pageerror", lambda error: trouble.append(error))
    page.on("request", lambda it: it.url.startswith(ADDRESS) or trouble.append(it.url))
    page.goto(ADDRESS)
    try:
        globals()[sys.argv[1]](page)
    finally:
        assert not trouble, trouble
