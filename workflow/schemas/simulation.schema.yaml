$schema: https://json-schema.org/draft/2020-12/schema
description: The design of the simulation study.
type: object
