"""Reading the dashboard's pages as a person would."""

from urllib.parse import parse_qsl, urlencode, urlsplit

from playwright.sync_api import expect

# The columns of a chart's canvas that hold a pixel of a theme colour, as shares of the plot's width.
_COLUMNS = """([id, name]) => {
    const canvas = document.querySelector(`#${id} canvas`);
    const plot = document.querySelector(`#${id} .u-over`);
    const hex = getComputedStyle(canvas).getPropertyValue(`--${name}`).padEnd(9, "f");
    const wanted = hex.match(/\\w\\w/g).map((pair) => parseInt(pair, 16));
    const copy = new OffscreenCanvas(canvas.width, canvas.height).getContext("2d");
    copy.drawImage(canvas, 0, 0);
    const { data, width } = copy.getImageData(plot.offsetLeft, plot.offsetTop, plot.offsetWidth, plot.offsetHeight);
    const found = new Set();
    for (let i = 0; i < data.length; i += 4) {
        if (wanted.every((value, k) => Math.abs(data[i + k] - value) < 6)) found.add((i / 4) % width / width);
    }
    return [...found];
}"""


def visit(page, dashboard, /, **choices):
    page.goto(f"{dashboard.url}?{urlencode(choices)}")
    settled(page)


def settled(page):
    expect(page.locator("main")).to_have_attribute("aria-busy", "false")


def choices(page):
    return dict(parse_qsl(urlsplit(page.url).query))


def figure(page, name):
    return page.locator("#figures div", has=page.locator("dt", has_text=name)).locator(".value")


def chart(page, name):
    return page.locator(f"#{name} .chart")


def painted(page, name, colour):
    return page.evaluate(_COLUMNS, [name, colour])


def drag(page, name, start, end):
    box = page.locator(f"#{name} .u-over").bounding_box()
    page.mouse.move(box["x"] + start * box["width"], box["y"] + 20)
    page.mouse.down()
    page.mouse.move(box["x"] + end * box["width"], box["y"] + 20, steps=3)
    page.mouse.up()
    settled(page)
