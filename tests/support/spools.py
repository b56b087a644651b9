"""A spool as a kill leaves it, which is its database and its log."""


def files_of(spool):
    return {path.name: path.read_bytes() for path in spool.glob("spool.db*")}


def restore(spool, files):
    spool.mkdir(exist_ok=True)
    for name, content in files.items():
        (spool / name).write_bytes(content)
