"""The recorder's stand-in for puts from a URL, with no gate before it."""

import datetime

import pytest
from azure.core.exceptions import HttpResponseError
from azure.storage.blob import BlobClient, generate_blob_sas

from harness.azurite import ACCOUNT, KEYS, OTHER_ACCOUNT
from helpers import content


def test_a_block_or_blob_is_put_from_a_source_that_has_its_own_credential(upstream, store, box):
    def client(key):
        url = f"http://127.0.0.1:{upstream.port}/{ACCOUNT}"
        return BlobClient(url, box, "copy", credential={"account_name": ACCOUNT, "account_key": key}, retry_total=0)

    source, copy = store.upload_blob("a source", b"0123456789"), client(KEYS[ACCOUNT])
    expiry = datetime.datetime(2099, 1, 1, tzinfo=datetime.UTC)
    sas = generate_blob_sas(ACCOUNT, box, "a source", account_key=KEYS[ACCOUNT], permission="r", expiry=expiry)
    copy.stage_block_from_url("a", f"{source.url}?{sas}", source_offset=2, source_length=3)
    copy.stage_block_from_url("b", f"{source.url}?{sas}")
    with pytest.raises(HttpResponseError, match="CannotVerifyCopySource"):
        copy.stage_block_from_url("a", source.url)
    with pytest.raises(HttpResponseError, match="AuthorizationFailure"):
        client(KEYS[OTHER_ACCOUNT]).stage_block_from_url("a", f"{source.url}?{sas}")
    copy.commit_block_list(["a", "b"])
    assert content(store, "copy") == b"2340123456789"
    copy.upload_blob_from_url(f"{source.url}?{sas}", overwrite=True)
    assert content(store, "copy") == b"0123456789"
