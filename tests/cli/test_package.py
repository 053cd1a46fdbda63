import base64
import hashlib
import io
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import tarfile
import xml.etree.ElementTree as ET
import zipfile
from datetime import date
from importlib import metadata
from pathlib import Path

import numpy as np
import pytest

from holdstill import InputError
from holdstill.simulation.layout import Layout
from holdstill.simulation.stack import simulate_stack
from holdstill_gadgets import request
from holdstill_gadgets.open_recon_label import make_label
from holdstill_gadgets.open_recon_site import Site
from holdstill_gadgets.request import LiveSettings
from holdstill_gadgets.wire import Kind
from tests.gadgets.peers import CLOSE, HOLDSTILL, header, name, readouts, serving_process, talk, text
from tests.scans import SMALL, Editable

ROOT = Path(__file__).parents[2]
KEY = "com.siemens-healthineers.magneticresonance.openrecon.metadata:1.1.0"
VERSION = metadata.version("holdstill")
STEM = f"OpenRecon_Holdstill_Holdstill_V{VERSION}"
LABEL = make_label(Site(manufacture_date="2020/02/29"), VERSION)
PARAMETERS = {each["id"]: each for each in LABEL["parameters"]}
DEFAULTS = {identifier: each["default"] for identifier, each in PARAMETERS.items()}
SITE = {
    "vendor": "Lab3T",
    "manufacturer_address": r'Straße 1, "Hall" $\frac{$ <b> 5% & (more',
    "made_in": "Ελλάδα",
    "manufacture_date": "2021-3-4",
}


def stages():
    """The Dockerfile's last argument of each instruction, with those that a stage inherits."""
    found, stage = {}, {}
    for word, rest in re.findall(r"(?m)^([A-Z]+) (.*)", (ROOT / "Dockerfile").read_text().replace("\\\n", "")):
        if word == "FROM":
            base, _, target = rest.split()
            stage = found[target] = dict(found.get(base, {}))
        stage[word] = rest
    return found


def tar(files):
    content = io.BytesIO()
    with tarfile.open(fileobj=content, mode="w") as archive:
        for path, data in files.items():
            entry = tarfile.TarInfo(path)
            entry.size = len(data)
            archive.addfile(entry, io.BytesIO(data))
    return content.getvalue()


def encoded(label):
    return base64.b64encode(json.dumps(label).encode()).decode()


def saved(label=None, user="root", architecture="amd64", version=VERSION, cudas=("11.8",), copies=1, more=()):
    """A small image as Docker 24 saves it, with a layer for each torch that was installed."""
    packages = "usr/local/lib/python3.11/site-packages"
    contents = [{f"{packages}/holdstill-{version}.dist-info/METADATA" if version else "bin/sh": b"."}]
    contents += [{f"{packages}/torch/version.py": f"cuda: Optional[str] = {each!r}\n".encode()} for each in cudas]
    layers = {f"{hashlib.sha256(layer).hexdigest()}/layer.tar": layer for layer in map(tar, contents)}
    labels = {KEY: encoded(LABEL) if label is None else label} if label != "" else None
    config = {"os": "linux", "architecture": architecture, "config": {"User": user, "Labels": labels}}
    manifest = [{"Config": "config.json", "RepoTags": ["holdstill-open-recon:latest"], "Layers": list(layers)}] * copies
    texts = {"config.json": json.dumps(config).encode(), "manifest.json": json.dumps(manifest).encode()}
    return tar(layers | texts | dict(more))


@pytest.fixture
def package(tmp_path, run):
    """Run the command with these contents of its files."""

    def call(site=None, image=None):
        arguments = []
        for option, content in (
            ("site", json.dumps(site).encode() if isinstance(site, dict) else site),
            ("image", image),
        ):
            if content is not None:
                (tmp_path / option).write_bytes(content)
                arguments += [f"--{option}", tmp_path / option]
        return run("holdstill", "package", "-o", tmp_path / "out", *arguments)

    return call


def test_the_label_keeps_the_packaging_rules():
    assert len(PARAMETERS) == len(LABEL["parameters"]) <= 14
    assert PARAMETERS["config"]["type"] == "choice"
    for identifier, parameter in PARAMETERS.items():
        assert re.fullmatch("[A-Za-z0-9]+", identifier)
        if parameter["type"] == "choice":
            choices = [each["id"] for each in parameter["values"]]
            assert len(set(filter(None, choices))) == len(choices)
            assert parameter["default"] in choices
        elif parameter["type"] == "boolean":
            assert isinstance(parameter["default"], bool)
        else:
            numbers = [parameter[each] for each in ("minimum", "default", "maximum")]
            assert numbers == sorted(round(each, {"int": 0, "double": 1}[parameter["type"]]) for each in numbers)
            assert 1 <= len(parameter["unit"]["en"]) <= 3
    regulatory = LABEL["general"]["regulatory_information"]
    assert [type(each) for each in regulatory.values()] == [str] * 11
    assert LABEL["reconstruction"]["content_qualification_type"] == "RESEARCH"


@pytest.mark.skipif("OPEN_RECON_SCHEMA" not in os.environ, reason="OPEN_RECON_SCHEMA names no copy of the schema")
@pytest.mark.parametrize("site", [None, SITE])
def test_the_label_fits_the_published_schema(site, package, tmp_path):
    jsonschema = pytest.importorskip("jsonschema")
    validator = jsonschema.Draft7Validator(json.loads(Path(os.environ["OPEN_RECON_SCHEMA"]).read_text()))
    assert package(site)[0] == 0
    label = json.loads((tmp_path / "out" / "label.json").read_text())
    assert [error.message for error in validator.iter_errors(label)] == []
    label["parameters"][2]["id"] = "slice_by_slice"
    assert not validator.is_valid(label)


def test_the_scanners_image_is_root_with_an_old_cuda_and_the_default_image_is_not_root():
    targets = stages()
    scanner = targets["open-recon"]
    assert (scanner["USER"], scanner["EXPOSE"]) == ("root", str(LABEL["reconstruction"]["port"]))
    assert f"--port {scanner['EXPOSE']} " in scanner["CMD"]
    assert int(re.search(r"torch==[\d.]+\+cu(\d+)", scanner["ARG"])[1]) <= 118
    assert (list(targets)[-1], targets["server"]["USER"]) == ("server", "1000")


def test_the_docs_list_every_parameter_and_field():
    manual = (ROOT / "docs" / "open-recon.md").read_text()
    assert [each for each in (*PARAMETERS, *Site.model_fields) if f"`{each}`" not in manual] == []


def as_text(value):
    return f"{value:f}" if isinstance(value, float) else str(value).lower()


def card(values, form=lambda value: value):
    parameters = {identifier: form(value) for identifier, value in (DEFAULTS | values).items()}
    return json.dumps({"version": "1.1.0", "parameters": parameters}).encode() + b"\0"


@pytest.mark.parametrize("form", [lambda value: value, str, as_text])
def test_every_value_on_the_card_becomes_its_setting(form):
    def settings(**values):
        asked = request.from_json(card(values, form))
        assert request.unknown(asked) == []
        return request.merged(LiveSettings(), asked)

    assert settings() == LiveSettings()
    for identifier, parameter in PARAMETERS.items():
        if identifier == "config":
            continue
        values = [each["id"] for each in parameter.get("values", ())]
        values = values or [parameter.get("minimum", False), parameter.get("maximum", True)]
        setting = re.sub("[A-Z]", lambda capital: f"_{capital[0].lower()}", identifier)
        assert [getattr(settings(**{identifier: value}), setting) or 0 for value in values] == values


@pytest.mark.parametrize("values", [{"echoTrainLength": False}, {"echoTrainLength": -1}, {"rejectLossDb": 0}])
def test_only_a_train_length_of_zero_means_none(values):
    with pytest.raises(InputError, match="cannot be"):
        request.merged(LiveSettings(), request.from_json(card(values)))


@pytest.fixture(scope="module")
def port():
    """A server with the image's own options, but on loopback."""
    options = shlex.split(json.loads(stages()["open-recon"]["CMD"])[-1].partition("holdstill serve")[2])
    for option in ("--host", "--port"):
        del options[options.index(option) : options.index(option) + 2]
    with serving_process(*options) as (_, number):
        yield number


@pytest.fixture(scope="module")
def raw():
    """Two slices that lie close enough to be solved as one head."""
    scan = simulate_stack(SMALL, Layout(2), trace="nod").scan
    return Editable(scan.header.content.decode(), scan.heads, scan.samples(np.arange(len(scan.heads))))


def test_the_health_check_passes(port):
    program = json.loads(stages()["open-recon"]["HEALTHCHECK"].partition("CMD")[2])[-1]
    assert subprocess.run([sys.executable, "-c", program.replace("9002", str(port))], check=False).returncode == 0


@pytest.mark.parametrize(
    ("chain", "values", "form", "search", "n_shots"),
    [
        (DEFAULTS["config"], {}, as_text, ["stack"], 4),
        ("openrecon", {"method": "physics", "sliceBySlice": True, "echoTrainLength": 22}, str, ["plane"], 2),
        ("openrecon", {"method": "arc", "rejectLossDb": 4.5}, lambda value: value, [], 0),
    ],
)
def test_a_server_takes_what_open_recon_sends(port, raw, chain, values, form, search, n_shots):
    messages = talk(port, name(chain.encode()) + header(raw) + text(5, card(values, form)) + readouts(raw) + CLOSE)
    assert [each.text[:4] for each in messages if each.kind != Kind.IMAGE] == [b"INFO"]  # the verdict
    images = [each for each in messages if each.kind == Kind.IMAGE]
    assert {each.values.dtype.str for each in images} == {"<i2"}

    def meta(message, key):
        return [each.text for each in ET.fromstring(message.text).findall(f"meta[name='holdstill_{key}']/value")]

    # An overruled train length and a search in the plane are noted for what they do to the images.
    effects = ("told by train-length", "as the settings ask") if "sliceBySlice" in values else ()
    notes = {note for each in images for note in meta(each, "notes")}
    assert [note for note in notes if not any(effect in note for effect in effects)] == []
    assert (meta(images[-1], "search"), len(meta(images[-1], "read_mm"))) == (search, n_shots)


def test_a_site_gets_its_label_and_then_its_zip(package, tmp_path):
    out, stem = tmp_path / "out", f"OpenRecon_Lab3T_Holdstill_V{VERSION}"
    assert package(SITE)[0] == 0
    assert sorted(path.name for path in out.iterdir()) == [f"{stem}.pdf", "label.json", "label.txt"]
    key, _, value = (out / "label.txt").read_text().strip().partition("=")
    label = json.loads(base64.b64decode(value, validate=True))
    assert (key, label) == (KEY, json.loads((out / "label.json").read_text()))
    general = label["general"]
    fields = general["regulatory_information"] | {"vendor": general["vendor"]}
    assert {each: fields[each] for each in SITE} == SITE | {"manufacture_date": "2021/03/04"}
    assert general["version"] == fields["production_identifier"] == VERSION

    image = saved(value)
    for _ in range(2):  # the second run replaces the first's files
        assert package(SITE, image)[0] == 0
    with zipfile.ZipFile(out / f"{stem}.zip") as archive:
        contents = {each: archive.read(each) for each in archive.namelist()}
    assert contents == {f"{stem}.tar": image, f"{stem}.pdf": (out / f"{stem}.pdf").read_bytes()}
    assert contents[f"{stem}.pdf"].startswith(b"%PDF-")


def test_without_a_date_the_label_has_todays_and_the_zip_has_the_images(package, tmp_path):
    def written():
        general = json.loads((tmp_path / "out" / "label.json").read_text())["general"]
        return date.fromisoformat(general["regulatory_information"]["manufacture_date"].replace("/", "-"))

    before = date.today()
    assert package()[0] == 0
    assert before <= written() <= date.today()
    assert (package(image=saved())[0], written()) == (0, date(2020, 2, 29))


@pytest.mark.skipif(not shutil.which("pdftotext"), reason="needs pdftotext, from poppler")
def test_the_manual_holds_a_sites_text_as_it_is_and_on_the_page(package, tmp_path):
    assert package(SITE | {"udi": "W" * 500, "safety_advices": "so " * 166})[0] == 0
    (manual,) = (tmp_path / "out").glob("*.pdf")
    printed = subprocess.run(["pdftotext", "-raw", manual, "-"], capture_output=True, check=True).stdout.decode()
    for each in (SITE["manufacturer_address"], SITE["made_in"], "W" * 500, "so" * 166, "From 1 to 30 dB"):
        assert "".join(each.split()) in "".join(printed.split())
    assert printed.count("\f") == 2


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_sites_file_may_come_from_windows(encoding, package, tmp_path):
    assert package('{"made_in": "Wien,\u00a0Österreich"}'.encode(encoding))[0] == 0
    assert json.dumps("Wien, Österreich") in (tmp_path / "out" / "label.json").read_text()


@pytest.mark.parametrize(
    ("site", "cause"),
    [
        ({"vendor": "../lab"}, "'vendor': it is part of the package's name"),
        ({"vendor": "my_lab"}, "'vendor'"),
        ({"madein": "NL", "gtin": 123}, "'gtin'.*string.*unknown field 'madein'"),
        ({"manufacture_date": "2021/02/29"}, "'manufacture_date': it must be a date"),
        ({"udi": "1\u200b2"}, r"'udi'.*U\+200B"),
        ({"udi": "1" * 501}, "'udi'.*500"),
        ({"made_in": "日本"}, "'made_in': the manual's font has no '日'"),
        (b'{"udi": "\\ud800"}', "'udi'"),
        (b'{"udi": "1", "udi": "2"}', "'udi' is given twice"),
        ('{"made_in": "Österreich"}'.encode("latin-1"), "not valid JSON in Unicode"),
        (b"", "not valid JSON"),
        (b"[]", "one JSON object"),
        pytest.param(b" " * 70000, "too large", id="large"),
    ],
)
def test_a_wrong_site_is_named_and_nothing_is_written(site, cause, package, tmp_path):
    status, _, error = package(site)
    assert (status, (tmp_path / "out").exists()) == (2, False)
    assert re.search(cause, error)


@pytest.mark.parametrize("changes", [{"user": ""}, {"user": "0:0"}, {"cudas": [None]}, {"cudas": ["12.6", "11.7"]}])
def test_other_images_within_the_rules_are_taken(changes, package, tmp_path):
    assert package(image=saved(**changes))[0] == 0
    assert zipfile.is_zipfile(tmp_path / "out" / f"{STEM}.zip")


WRONG_IMAGES = {
    "no Open Recon label": saved(""),
    "no Open Recon label that can be read": saved("not base64"),
    "differs in general.vendor ": saved(encoded(make_label(Site(vendor="Other"), VERSION))),
    "differs in parameters ": saved(encoded(LABEL | {"parameters": LABEL["parameters"][1:]})),
    "differs in more ": saved(encoded(LABEL | {"more": None})),
    "runs as user '1000'": saved(user="1000"),
    "is for linux/arm64": saved(architecture="arm64"),
    "holds Holdstill 0.0.1": saved(version="0.0.1"),
    "holds no Holdstill": saved(version=None),
    "CUDA 12.0": saved(cudas=["11.8", "12.0"]),
    "holds 2 images": saved(copies=2),
    "Docker 25": saved(more={"oci-layout": b"{}"}),
    "no file 'manifest.json'": tar({"bin/sh": b"."}),
    "no file 'lost'": saved(more={"manifest.json": b'[{"Config": "config.json", "Layers": ["lost"]}]'}),
    "not a whole": saved()[:15000],
    "from docker save": saved(more={"config.json": b"[]"}),
    "uncompressed tar": b"\x1f\x8b" * 600,
}


@pytest.mark.parametrize("cause", WRONG_IMAGES)
def test_a_wrong_image_is_named_and_nothing_is_written(cause, package, tmp_path):
    status, _, error = package(image=WRONG_IMAGES[cause])
    assert (status, (tmp_path / "out").exists()) == (2, False)
    assert cause in error


@pytest.mark.parametrize("option", ["--site", "--image"])
@pytest.mark.parametrize("source", ["missing", "."])
def test_an_input_that_is_no_file_is_named(option, source, run, tmp_path):
    status, _, error = run("holdstill", "package", "-o", tmp_path / "out", option, tmp_path / source)
    assert (status, f"cannot read {tmp_path / source}: " in error) == (2, True)


def test_an_input_is_not_overwritten(run, tmp_path):
    (tmp_path / "label.json").write_text("{}")
    assert run("holdstill", "package", "-o", tmp_path, "--site", tmp_path / "label.json")[0] == 2
    assert [path.read_text() for path in tmp_path.iterdir()] == ["{}"]


def test_a_version_that_no_label_can_carry_is_refused(package, monkeypatch):
    monkeypatch.setattr(metadata, "version", lambda _: "1.0.0rc1")
    status, _, error = package()
    assert (status, "three numbers, and this Holdstill is 1.0.0rc1" in error) == (2, True)


def test_a_disk_that_fills_under_the_zip_leaves_nothing(tmp_path):
    resource = pytest.importorskip("resource")
    (tmp_path / "image.tar").write_bytes(saved(more={"filling": hashlib.shake_128().digest(2_000_000)}))
    ended = subprocess.run(
        [*HOLDSTILL, "package", "-o", tmp_path / "out", "--image", tmp_path / "image.tar"],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (1_000_000, 1_000_000)),
        capture_output=True,
        text=True,
        check=False,
    )
    assert (ended.returncode, (tmp_path / "out").exists()) == (1, False)
    assert f"cannot write {tmp_path / 'out' / STEM}.zip" in ended.stderr


def test_packaging_needs_no_torch_and_heeds_no_matplotlibrc(package, tmp_path):
    site = {"manufacture_date": "2020/02/29"}
    assert package(site)[0] == 0
    (tmp_path / "matplotlibrc").write_text("text.usetex: True\ntext.color: white\n")
    program = f"import sys; sys.modules['torch'] = None; {HOLDSTILL[-1]}"
    command = [sys.executable, "-c", program, "package", "-o", tmp_path / "again", "--site", tmp_path / "site"]
    subprocess.run(command, env=os.environ | {"MATPLOTLIBRC": str(tmp_path)}, check=True)
    assert (tmp_path / "again" / f"{STEM}.pdf").read_bytes() == (tmp_path / "out" / f"{STEM}.pdf").read_bytes()
