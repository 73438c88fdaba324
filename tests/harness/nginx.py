"""nginx as one process that keeps all its files in a folder."""

from tests.harness.programs import need


def nginx(folder, name, http):
    """The command that runs it with this `http` block."""
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    files = "access_log off;" * ("access_log" not in http)
    files += "".join(f"{kind}_temp_path .;" for kind in kinds)
    main = f"daemon off; master_process off; pid {name}.pid; events {{}}"
    (folder / f"{name}.conf").write_text(f"{main} http {{ {files} {http} }}")
    return [need("nginx"), "-e", "stderr", "-p", str(folder), "-c", f"{name}.conf"]
