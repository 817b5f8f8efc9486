"""`pulumi-resource-cloudflare` for the sandbox: resources become calls to its Cloudflare API."""

import base64
import functools
import json
import os
import re
import sys
import urllib.error
import urllib.request
from collections.abc import Callable
from pathlib import Path
from typing import Any

import grpc
from google.protobuf.empty_pb2 import Empty
from google.protobuf.json_format import MessageToDict, ParseDict
from google.protobuf.struct_pb2 import Struct
from pulumi.runtime.proto import plugin_pb2, provider_pb2, provider_pb2_grpc

from tollbook.sandbox.engine.plugin import serve_plugin
from tollbook.sandbox.engine.resources import KINDS, Kind

Json = dict[str, Any]

_LOOPBACK = "http://127.0.0.1:"


class _Failure(Exception):
    def __init__(self, message: str, status: int = 0) -> None:
        super().__init__(message)
        self.status = status


def _renamed(value: Any, rename: Callable[[str], str]) -> Any:
    if isinstance(value, dict):
        return {rename(key): _renamed(item, rename) for key, item in value.items()}
    if isinstance(value, list):
        return [_renamed(item, rename) for item in value]
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _snake(name: str) -> str:
    return re.sub("[A-Z]", lambda capital: f"_{capital[0].lower()}", name)


def _camel(name: str) -> str:
    return re.sub("_([a-z])", lambda start: start[1].upper(), name)


def _plain(struct: Struct) -> Json:
    return {key: value for key, value in MessageToDict(struct).items() if key[:2] != "__"}


def _struct(values: Json) -> Struct:
    return ParseDict(values, Struct())


def _rpc(method: Callable[["_Provider", Kind, Any], Any]) -> Callable[["_Provider", Any, Any], Any]:
    @functools.wraps(method)
    def answer(self: "_Provider", request: Any, context: Any) -> Any:
        try:
            if request.type not in KINDS:
                raise _Failure(f"The sandbox has no stand-in for {request.type}.")
            return method(self, KINDS[request.type], request)
        except _Failure as failure:
            context.abort(grpc.StatusCode.UNKNOWN, str(failure))

    return answer


class _Provider(provider_pb2_grpc.ResourceProviderServicer):
    """Accepts no secrets, so the engine itself marks the outputs whose inputs were secret."""

    def __init__(self, version: str) -> None:
        self._version = version
        self._token = os.environ.get("CLOUDFLARE_API_TOKEN", "")
        self._base = os.environ.get("CLOUDFLARE_BASE_URL", "")
        self._opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def GetPluginInfo(self, request: Any, context: Any) -> Any:
        return plugin_pb2.PluginInfo(version=self._version)

    def Cancel(self, request: Any, context: Any) -> Any:
        return Empty()

    def CheckConfig(self, request: Any, context: Any) -> Any:
        return provider_pb2.CheckResponse(inputs=request.news)

    def DiffConfig(self, request: Any, context: Any) -> Any:
        return provider_pb2.DiffResponse()

    def Configure(self, request: Any, context: Any) -> Any:
        self._token = _plain(request.args).get("apiToken") or self._token
        return provider_pb2.ConfigureResponse()

    @_rpc
    def Check(self, kind: Kind, request: Any) -> Any:
        return provider_pb2.CheckResponse(inputs=request.news)

    @_rpc
    def Diff(self, kind: Kind, request: Any) -> Any:
        old, new = _plain(request.old_inputs), _plain(request.news)
        changed = sorted(key for key in {*old, *new} if old.get(key) != new.get(key))
        fixed = changed if kind.replaces is None else ("accountId", *kind.replaces)
        replaces = [key for key in changed if key in fixed]
        if "jurisdiction" in replaces and {
            each.get("jurisdiction", "default") for each in (old, new)
        } == {"default"}:
            changed.remove("jurisdiction")
            replaces.remove("jurisdiction")
        reply = provider_pb2.DiffResponse
        return reply(
            changes=reply.DIFF_SOME if changed else reply.DIFF_NONE,
            diffs=changed,
            replaces=replaces,
        )

    @_rpc
    def Create(self, kind: Kind, request: Any) -> Any:
        inputs = _plain(request.properties)
        outputs = self._write(kind, inputs, None)
        return provider_pb2.CreateResponse(id=outputs[kind.id_field], properties=_struct(outputs))

    @_rpc
    def Update(self, kind: Kind, request: Any) -> Any:
        outputs = self._write(kind, _plain(request.news), request.id)
        return provider_pb2.UpdateResponse(properties=_struct(outputs))

    @_rpc
    def Read(self, kind: Kind, request: Any) -> Any:
        inputs, resource_id = _plain(request.inputs), request.id
        read = set(kind.inputs).difference(kind.unrefreshed)
        if "/" in resource_id or not _plain(request.properties):
            inputs, read = _imported(kind, resource_id), set(kind.inputs)
            resource_id = inputs.pop("id", None) or inputs["scriptName"]
        try:
            live = self._call("GET", _path(kind, inputs, resource_id))
        except _Failure as failure:
            if failure.status == 404:
                return provider_pb2.ReadResponse()
            raise
        inputs.update({key: live[key] for key in read if key in live})
        outputs = {**live, **inputs}
        return provider_pb2.ReadResponse(
            id=resource_id, properties=_struct(outputs), inputs=_struct(inputs)
        )

    @_rpc
    def Delete(self, kind: Kind, request: Any) -> Any:
        if kind.deletes:
            try:
                self._call("DELETE", _path(kind, _plain(request.properties), request.id))
            except _Failure as failure:
                if failure.status != 404:
                    raise
        return Empty()

    def _write(self, kind: Kind, inputs: Json, resource_id: str | None) -> Json:
        path = _path(kind, inputs, resource_id)
        unsent = {"accountId", *re.findall(r"{(\w+)}", kind.collection), *kind.ignored}
        sent = {key: value for key, value in inputs.items() if key not in unsent}
        if "modules" in sent:
            sent["modules"] = [_inlined(module) for module in sent["modules"]]
        if "schedules" in sent:
            return {**self._call("PUT", path, sent["schedules"]), **inputs}
        return {**self._call(kind.update if resource_id else "POST", path, sent), **inputs}

    def _call(self, method: str, path: str, sent: object = None) -> Json:
        if not self._base.startswith(_LOOPBACK):
            raise _Failure("The stand-in for Cloudflare's provider works only inside the sandbox.")
        call = urllib.request.Request(
            self._base + path,
            None if sent is None else json.dumps(_renamed(sent, _snake)).encode(),
            {"Authorization": f"Bearer {self._token}", "Content-Type": "application/json"},
            method=method,
        )
        try:
            with self._opener.open(call, timeout=60) as reply:
                result: Json = _renamed(json.load(reply)["result"], _camel) or {}
                return result
        except urllib.error.HTTPError as error:
            message = f'{method} "{path}": {error.code} {error.read().decode()}'
            raise _Failure(message, error.code) from None
        except OSError as error:
            raise _Failure(f'{method} "{path}": {error}') from None


def _path(kind: Kind, inputs: Json, resource_id: str | None) -> str:
    path = f"/accounts/{inputs['accountId']}/{kind.collection.format_map(inputs)}"
    return f"{path}/{resource_id}" if resource_id and not path.endswith("/schedules") else path


def _imported(kind: Kind, import_id: str) -> Json:
    if kind.import_id is None:
        raise _Failure("This resource does not support import.")
    names, values = re.findall(r"{(\w+)}", kind.import_id), import_id.split("/")
    if len(names) != len(values):
        raise _Failure(f'invalid ID: expected "{kind.import_id}", got "{import_id}"')
    return dict(zip(names, values, strict=True))


def _inlined(module: Json) -> Json:
    if "contentFile" not in module:
        return module
    content = base64.b64encode(Path(module["contentFile"]).read_bytes()).decode()
    return {"name": module["name"], "contentType": module["contentType"], "contentBase64": content}


if __name__ == "__main__":
    serve_plugin(_Provider(sys.argv[1]), provider_pb2_grpc.add_ResourceProviderServicer_to_server)
