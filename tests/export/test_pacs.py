"""C-STORE to DCMTK's archive."""

import contextlib
import shlex
import shutil
import socket
import subprocess
import threading
from pathlib import Path

import pydicom
import pytest

from holdstill import InputError
from holdstill.export.pacs import Pacs

needs_dcmtk = pytest.mark.skipif(not shutil.which("storescp", path="/usr/bin:/usr/local/bin"), reason="needs DCMTK")


@contextlib.contextmanager
def archive(folder, *options):
    """storescp cannot listen on loopback alone, so it is handed each connection, as by inetd."""
    Path(folder).mkdir(exist_ok=True)
    # pynetdicom installs a script of the same name beside Python.
    command = [shutil.which("storescp", path="/usr/bin:/usr/local/bin"), "--inetd", "-od", folder, *options]

    def serve():
        with contextlib.suppress(OSError):
            while True:
                with listener.accept()[0] as connection:
                    subprocess.run(command, stdin=connection, capture_output=True, timeout=60, check=False)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        server = threading.Thread(target=serve)
        server.start()
        try:
            yield f"ARCHIVE@127.0.0.1:{listener.getsockname()[1]}"
        finally:
            listener.shutdown(socket.SHUT_RDWR)
            server.join()


def images(folder):
    files = [pydicom.dcmread(path) for path in Path(folder).rglob("[!.]*") if path.is_file()]
    return {each.SOPInstanceUID: each.PixelData for each in files}


@pytest.fixture
def correct(raw, run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    raw.save(Path("in/a.h5"))
    return lambda call: run("holdstill", "replay", *call.split(), "--method", "arc")


@needs_dcmtk
@pytest.mark.parametrize("options", [(), ("+xi",)], ids=["explicit", "implicit"])
def test_the_archive_gets_the_files(correct, options):
    with archive("pacs", *options) as address:
        assert correct(f"in/a.h5 --dicom d --uncorrected --pacs {address}")[0] == 0
        assert (len(images("d")), images("pacs")) == (4, images("d"))
        assert correct(f"in/a.h5 --pacs {address}")[0] == 0
    assert (len(images("pacs")), sorted(path.name for path in Path().iterdir())) == (6, ["d", "in", "pacs"])


@needs_dcmtk
@pytest.mark.parametrize(
    ("option", "words"),
    [("--refuse", "refused the caller"), ("--abort-after", "went away"), ("-fe /nowhere", "status 0xA700")],
)
def test_files_that_were_not_taken_are_kept_and_can_be_sent_again(correct, run, option, words):
    with archive("broken", *option.split()) as broken:
        status, _, error = correct(f"in/a.h5 -o out/a.h5 --pacs {broken}")
    (kept,) = Path("out").glob("holdstill-unsent-*")
    assert (status, words in error, Path("out/a.h5").exists(), len(images(kept))) == (1, True, True, 2), error
    with archive("pacs") as address:
        again = shlex.split(error.partition("send them with: ")[2].replace(broken, address))
        assert run(*again)[0] == 0
    assert images("pacs") == images(kept)


@needs_dcmtk
@pytest.mark.filterwarnings("ignore:unclosed <socket:ResourceWarning")  # pynetdicom's, when it cannot connect
def test_a_folders_rerun_sends_what_is_still_unsent(correct):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        status, _, error = correct(f"in -o out --pacs A@127.0.0.1:{deaf.getsockname()[1]}")
    assert (status, "cannot be reached" in error, len(images("out/dicom"))) == (1, True, 2)
    with archive("pacs") as address:
        assert ["sent to" in correct(f"in -o out --pacs {address}")[2] for _ in range(2)] == [True, False]
    assert images("pacs") == images("out/dicom")


@pytest.mark.parametrize("address", ["", "host:104", "A@host", "A@host:0", "A@h:70000", "A\\B@h:1", "A" * 17 + "@h:1"])
def test_a_wrong_address_is_named(address):
    with pytest.raises(InputError, match=r"AET@HOST:PORT|AE title"):
        Pacs.parse(address)
    assert Pacs.parse("MY PACS@[::1]:104") == Pacs("MY PACS", "::1", 104)
