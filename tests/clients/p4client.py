"""A P4Runtime client on finsy's stubs, for messages that finsy itself would not send."""

import queue
from pathlib import Path

import finsy as fy
import grpc
import wire
from finsy.proto import p4r, p4r_grpc, rpc_status

SCHEMA = fy.P4Schema(Path(wire.p4info()))


def entry(table, action=None, priority=10, **match):
    call = action and fy.P4TableAction(action)
    found = fy.P4TableEntry(table, match=fy.P4TableMatch(match), action=call, priority=priority)
    return found.encode_entry(SCHEMA)


def config(pipeline="acl_hybrid"):
    return fy.P4Schema(Path(wire.p4info(pipeline))).get_pipeline_config()


def outcome(call):
    """The name of the first item's code, or else of the call's."""
    try:
        call()
    except grpc.RpcError as error:
        packed = dict(error.trailing_metadata()).get("grpc-status-details-bin")
        if not packed:
            return error.code().name
        first = p4r.Error.FromString(rpc_status.Status.FromString(packed).details[0].value)
        return fy.GRPCStatusCode(first.canonical_code).name
    return "OK"


class Client:
    def __init__(self, address=wire.ADDRESS):
        self.channel = grpc.insecure_channel(address)
        self.stub = p4r_grpc.P4RuntimeStub(self.channel)
        self.requests = queue.Queue()
        self.stream = self.stub.StreamChannel(iter(self.requests.get, None))
        self.identity = {"device_id": 1}

    def send(self, **request):
        self.requests.put(p4r.StreamMessageRequest(**request))

    def next(self, kind):
        return getattr(next(it for it in self.stream if it.HasField(kind)), kind)

    def arbitrate(self, election_id=None):
        """Gives the name of its standing, and the highest id."""
        if election_id is not None:
            self.identity["election_id"] = {"low": election_id}
        self.send(arbitration=self.identity)
        update = self.next("arbitration")
        return fy.GRPCStatusCode(update.status.code).name, update.election_id.low

    def close(self):
        self.requests.put(None)
        self.channel.close()

    def write(self, kind, **entity):
        request = p4r.WriteRequest(updates=[{"type": kind, "entity": entity}], **self.identity)
        return outcome(lambda: self.stub.Write(request))

    def read(self, **entity):
        (kind,) = entity
        answers = self.stub.Read(p4r.ReadRequest(device_id=1, entities=[entity]))
        return [getattr(it, kind) for answer in answers for it in answer.entities]

    def set_pipeline(self, action, config=None):
        fields = {"action": action, "config": config, **self.identity}
        self.stub.SetForwardingPipelineConfig(p4r.SetForwardingPipelineConfigRequest(**fields))

    def get_pipeline(self, response_type):
        request = p4r.GetForwardingPipelineConfigRequest(device_id=1, response_type=response_type)
        return self.stub.GetForwardingPipelineConfig(request)
