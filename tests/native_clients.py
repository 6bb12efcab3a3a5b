"""Jobs for the clients that are native code, and so could take pytest down with them.

`python native_clients.py JOB URL CONTAINER` prints the job's result as JSON. Each client is given its endpoint and
told to look for no credential and to download nothing.
"""

import contextlib
import json
import sys
from importlib.resources import files
from urllib.parse import urlsplit

ACCOUNT = "devstoreaccount1"
SALES = {"co": ["Acme Inc.", "Acme Inc.", "Müller & Söhne"], "amount": [1, 2, 3]}
# Enough rows for a file of several blocks.
MANY = 1_500_000
# pyarrow holds back anything shorter until the stream is closed, even on a flush.
ARROW_BLOCK = 10 << 20


def errors(kind, **calls):
    """The message with which each call fails."""
    said = dict.fromkeys(calls)
    for name, call in calls.items():
        try:
            call()
        except kind as error:
            said[name] = str(error)
    return said


def arrow(url):
    from pyarrow.fs import AzureFileSystem

    scheme, host = urlsplit(url)[:2]
    account = host.partition(".")[0] if scheme == "https" else ACCOUNT
    host = host.removeprefix(account)
    return AzureFileSystem(
        account,
        sas_token="?sig=unused",
        blob_storage_scheme=scheme,
        blob_storage_authority=host,
        dfs_storage_scheme=scheme,
        dfs_storage_authority=host.replace(".blob.", ".dfs."),
    )


def pyarrow_dataset(url, box):
    import pyarrow as pa
    import pyarrow.dataset as ds

    fs, folder = arrow(url), f"{box}/sales"
    layout = {"filesystem": fs, "format": "parquet", "partitioning": ["co"], "partitioning_flavor": "hive"}
    ds.write_dataset(pa.table({"co": ["Acme Inc."], "amount": [0]}), folder, basename_template="old-{i}", **layout)
    ds.write_dataset(pa.table(SALES), folder, existing_data_behavior="delete_matching", **layout)
    return ds.dataset(folder, filesystem=fs, partitioning="hive").to_table().sort_by("amount").to_pydict()


def pyarrow_files(url, box):
    from pyarrow.fs import FileSelector

    fs = arrow(url)
    for name in ["co=Acme Inc./first", "gone/file"]:
        fs.create_dir(f"{box}/{name.rpartition('/')[0]}")
        with fs.open_output_stream(f"{box}/{name}") as file:
            file.write(b"0123456789")
    fs.copy_file(f"{box}/co=Acme Inc./first", f"{box}/co=Acme Inc./second")
    fs.delete_file(f"{box}/co=Acme Inc./first")
    fs.delete_dir(f"{box}/gone")
    with fs.open_input_file(f"{box}/co=Acme Inc./second") as file:
        part = file.read_at(3, 2).decode()
    found = fs.get_file_info(FileSelector(box, recursive=True))
    return part, {info.path.removeprefix(f"{box}/"): info.size for info in found}


def pyarrow_append(url, box):
    fs = arrow(url)
    for line in [b"one\n", b"two\n"]:
        with fs.open_append_stream(f"{box}/log") as log:
            log.write(line)
    with fs.open_input_stream(f"{box}/log") as log:
        return log.read().decode()


def pyarrow_flush(url, box):
    """The size that a reader sees after each flush."""
    fs, sizes = arrow(url), []
    with fs.open_output_stream(f"{box}/stream") as stream:
        for letter in [b"a", b"b"]:
            stream.write(letter * ARROW_BLOCK)
            stream.flush()
            sizes.append(fs.get_file_info(f"{box}/stream").size)
        stream.write(b"end")
    return sizes


def pyarrow_refused(url, box):
    fs = arrow(url)

    def write():
        with fs.open_output_stream(f"{box}/locked.csv") as file:
            file.write(b"new")

    return errors(OSError, read=lambda: fs.open_input_stream(f"{box}/secret.csv").read(), write=write)


def duck(url):
    import duckdb

    db = duckdb.connect(config={"autoinstall_known_extensions": False, "autoload_known_extensions": False})
    extension = files("duckdb_extension_azure") / f"extensions/v{duckdb.__version__}/azure.duckdb_extension"
    db.load_extension(str(extension))
    db.execute(f"CREATE SECRET (TYPE azure, CONNECTION_STRING 'AccountName={ACCOUNT};BlobEndpoint={url}')")
    if url.startswith("https:"):
        db.execute("SET azure_transport_option_type = 'curl'")
    return contextlib.closing(db)


def duckdb_overwrite(url, box):
    with duck(url) as db:
        for name in ["table.csv", "table.parquet"]:
            db.execute(f"COPY (SELECT 1 AS a) TO 'az://{box}/{name}'")
            db.execute(f"COPY (SELECT 2 AS a) TO 'az://{box}/{name}'")
        return [db.execute(f"FROM 'az://{box}/{name}'").fetchall() for name in ["table.csv", "*.parquet"]]


def duckdb_large(url, box):
    with duck(url) as db:
        db.execute(f"COPY (SELECT range AS a FROM range({MANY})) TO 'az://{box}/large.csv'")
        return db.execute(f"SELECT count(*), max(a) FROM 'az://{box}/large.csv'").fetchone()


def duckdb_refused(url, box):
    import duckdb

    with duck(url) as db:
        return errors(
            duckdb.Error,
            read=lambda: db.execute(f"FROM 'az://{box}/secret.csv'").fetchall(),
            write=lambda: db.execute(f"COPY (SELECT 2 AS a) TO 'az://{box}/locked.csv'"),
        )


def polars_options(url):
    options = {"account_name": ACCOUNT, "endpoint": url, "skip_signature": "true", "allow_http": "true"}
    return {"storage_options": options, "credential_provider": None}


def polars_tables(url, box):
    import polars as pl

    options = polars_options(url)
    pl.DataFrame(SALES).write_parquet(f"az://{box}/sales", partition_by="co", **options)
    for value in [1, 2]:
        pl.DataFrame({"a": [value]}).write_csv(f"az://{box}/table.csv", **options)
    sales = pl.scan_parquet(f"az://{box}/sales/", hive_partitioning=True, **options).sort("amount")
    table = pl.scan_csv(f"az://{box}/table.csv", **options)
    return [frame.collect().to_dict(as_series=False) for frame in [sales, table]]


def polars_refused(url, box):
    import polars as pl

    options = polars_options(url)
    return errors(
        OSError,
        read=lambda: pl.scan_csv(f"az://{box}/secret.csv", **options).collect(),
        write=lambda: pl.DataFrame({"a": [2]}).write_csv(f"az://{box}/locked.csv", **options),
    )


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
