"""A reporting system: prints the latest market value of each date, as three tools read it."""

import hashlib
import json
import sys
from pathlib import Path

import duckdb
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

store, found = Path(sys.argv[1]), {"pandas": {}, "pyarrow": {}}
for pointer in sorted(store.glob("textbook/*/latest.json")):
    latest = json.loads(pointer.read_text())
    folder = store / latest["path"]
    manifest = json.loads((folder / "manifest.json").read_text())
    for line in (folder / "SHA256SUMS").read_text().splitlines():
        digest, name = line.split("  ")
        assert hashlib.sha256((folder / name).read_bytes()).hexdigest() == digest
    for name, entry in manifest["tables"].items():
        arrow, parquet = folder / f"{name}.arrow", folder / f"{name}.parquet"
        first, second = pa.ipc.open_file(arrow).read_all(), pq.read_table(parquet)
        assert first.equals(second)
        assert pd.read_feather(arrow).equals(pd.read_parquet(parquet))
        assert len(duckdb.read_parquet(str(parquet)).fetchall()) == len(first) == entry["rows"]
        for field in (*first.schema, *second.schema):
            assert field.metadata[b"meaning"].decode() == entry["columns"][field.name]["meaning"]
            assert field.metadata[b"unit"].decode() == entry["columns"][field.name]["unit"]
    values = pa.ipc.open_file(folder / "policy_values.arrow").read_all()
    named = values.filter(pc.field("product") != "none")
    found["pyarrow"][latest["date"]] = pc.sum(named["market_value"]).as_py()
    found["pandas"][latest["date"]] = pd.read_parquet(
        folder / "policy_values.parquet"
    ).market_value.sum()

query = """
    SELECT latest.date::TEXT, sum(market_value)
    FROM read_parquet($store || '/textbook/*/v*/policy_values.parquet', filename = true) AS policies
    JOIN read_json($store || '/textbook/*/latest.json') AS latest
      ON contains(replace(policies.filename, '\\', '/'), latest.path || '/')
    GROUP BY ALL
"""
found["duckdb"] = dict(duckdb.execute(query, {"store": str(store)}).fetchall())
query = "SELECT decode(value) FROM parquet_kv_metadata(?) WHERE decode(key) = 'columns'"
columns = duckdb.execute(query, [str(folder / "policy_values.parquet")]).fetchone()[0]
assert json.loads(columns)["market_value"]["unit"] == "money"
assert not {"ultimo", "polars"} & set(sys.modules)
print(json.dumps(found))
