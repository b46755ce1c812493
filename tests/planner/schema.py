"""The plan's JSON Schema, from the classes that read it. Run it to rewrite spectra_torch/plan.schema.json."""

import json

import msgspec

from spectra_torch.plan.format import Plan, RepeatedPhase


def plan_schema():
    (plan, repeated), definitions = msgspec.json.schema_components([Plan, RepeatedPhase])
    phases = definitions["Plan"]["properties"]["phases"]
    phases["items"] = {"anyOf": [phases["items"], repeated]}
    schema = {"$schema": "https://json-schema.org/draft/2020-12/schema", **plan, "$defs": definitions}
    return json.loads(json.dumps(schema))


if __name__ == "__main__":
    print(json.dumps(plan_schema(), indent=1))
