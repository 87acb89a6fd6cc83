"""The three ways to install respan, each built outside the checkout."""

import os
import shutil
import socket
import subprocess
import tarfile

import pytest

from harness import ROOT, numbered

pytestmark = [pytest.mark.unsanitized, pytest.mark.any_server]

MANUALS = ["share/man/man1/respan.1", "share/man/man1/respan-scan.1", "share/man/man5/respan.ini.5"]

# What the make that runs the tests was given must not reach these builds.
INHERITED = {"MAKEFLAGS", "MFLAGS", "MAKELEVEL", "BUILD", "SANITIZE", "DESTDIR", "PREFIX"}


def run(*command, **variables):
    environment = {name: value for name, value in os.environ.items() if name not in INHERITED} | variables
    words = [str(word) for word in command]
    done = subprocess.run(words, env=environment, capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, (done.stdout + done.stderr)[-4000:]
    return done.stdout + done.stderr


def make(folder, *arguments, **variables):
    return run("make", "-j2", "-C", folder, *arguments, **variables)


def files_under(folder):
    return {str(path.relative_to(folder)) for path in folder.rglob("*") if not path.is_dir()}


def assert_it_serves_a_full_scan(lab, cluster, prefix):
    keys = cluster.load(numbered(5000))
    proxy = lab.proxy(cluster, binary=prefix / "bin/respan")
    assert sorted(run(prefix / "bin/respan-scan", "-p", proxy.port).encode().split()) == sorted(keys)


def assert_hardened(program):
    headers = run("readelf", "--wide", "--dynamic", "--dyn-syms", "--program-headers", program)
    assert all(mark in headers for mark in ["NOW PIE", "GNU_RELRO", "__stack_chk_fail"])


def test_the_debian_package(lab, cluster, tmp_path):
    make(ROOT, "deb", f"BUILD={tmp_path}", DEB_BUILD_OPTIONS="noopt")
    (package,) = tmp_path.glob("respan_*.deb")
    run("lintian", "--fail-on", "error", package)

    root = tmp_path / "root"
    run("dpkg-deb", "--raw-extract", package, root)
    assert {f"usr/{manual}.gz" for manual in MANUALS} < files_under(root)
    assert (root / "DEBIAN/conffiles").read_text() == "/etc/respan/respan.ini\n"
    assert "systemd-sysusers" in (root / "DEBIAN/postinst").read_text()
    unit = (root / "lib/systemd/system/respan.service").read_text()
    assert 'ExecStart="/usr/bin/respan" -c "/etc/respan/respan.ini"\n' in unit
    run(root / "usr/bin/respan", "--check", "-c", root / "etc/respan/respan.ini")
    assert_it_serves_a_full_scan(lab, cluster, root / "usr")


def test_the_tarball_builds_without_git_and_uninstalls(lab, cluster, tmp_path):
    make(ROOT, "dist", f"BUILD={tmp_path}")
    (tarball,) = tmp_path.glob("respan-*.tar.gz")
    with tarfile.open(tarball) as archive:
        assert not [name for name in archive.getnames() if {".git", "build"} & set(name.split("/"))]
    run("tar", "-xf", tarball, "-C", tmp_path)
    source, stage = tmp_path / tarball.name.removesuffix(".tar.gz"), tmp_path / "a stage"
    variables = [f"DESTDIR={stage}", "PREFIX=/opt/respan"]
    variables += ["CC=gcc -pipe", "CFLAGS=-O0", "LDFLAGS=-Wl,-rpath,/x"]
    prefix = stage / "opt/respan"

    assert "gcc -pipe " in make(source, "install", *variables)
    assert "[/x]" in run("readelf", "--dynamic", prefix / "bin/respan")
    assert_hardened(prefix / "bin/respan")
    assert_hardened(prefix / "bin/respan-scan")
    assert_it_serves_a_full_scan(lab, cluster, prefix)
    make(source, "uninstall", *variables)
    assert not files_under(stage)

    make(source, "install", *variables)
    (prefix / "etc/respan/respan.ini").write_text("edited")
    make(source, "install", *variables)
    make(source, "uninstall", *variables)
    assert files_under(prefix) == {"etc/respan/respan.ini"}
    assert (prefix / "etc/respan/respan.ini").read_text() == "edited"


@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="this is no git checkout")
def test_a_clone_installs_with_its_manuals_and_unit(lab, cluster, tmp_path):
    clone, prefix = tmp_path / "clone", tmp_path / "prefix"
    run("git", "clone", "--quiet", ROOT.as_uri(), clone)
    make(clone, "install", f"PREFIX={prefix}", "CFLAGS=-O0")
    shutil.rmtree(clone)
    assert_it_serves_a_full_scan(lab, cluster, prefix)

    for manual in MANUALS:
        text = run("man", "--warnings", "--local-file", prefix / manual, LC_ALL="C.UTF-8")
        assert "OPTIONS" in text and "warning:" not in text and "`" not in text
    unit = prefix / "lib/systemd/system/respan.service"
    assert "respan.service" not in run("systemd-analyze", "verify", unit, MANPATH=str(prefix / "share/man"))
    run("systemd-analyze", "security", "--offline=true", "--threshold=20", unit)
    assert {"Type=notify", "User=respan"} < set(unit.read_text().splitlines())


def test_the_proxy_tells_systemd_that_it_is_ready(lab, cluster):
    path = lab.folder() / "notify"
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(str(path))
        systemd.settimeout(30)
        lab.proxy(cluster, environment={"NOTIFY_SOCKET": str(path)})
        assert b"READY=1" in systemd.recv(4096).splitlines()
