"""Certificates for a release's Services."""

from pathlib import Path

from processes import output


def certificate(path: Path, *signing: str | Path) -> dict[str, bytes]:
    """Self-signed, unless `signing` names an authority."""
    key, crt = path.with_suffix(".key"), path.with_suffix(".crt")
    command = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc -days 1"
    names = ["-subj", f"/CN={path.name}", "-addext", "subjectAltName=DNS:*.default.svc"]
    output(*command.split(), *names, *signing, "-keyout", key, "-out", crt)
    return {"tls.crt": crt.read_bytes(), "tls.key": key.read_bytes()}
