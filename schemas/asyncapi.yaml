asyncapi: 3.0.0
info:
  title: eci-stream
  version: "1"
  description: >-
    The worker joins forecasts with their labels and publishes a prediction interval for each forecast.
    Operations are named from the worker's side. Read its topics with isolation.level=read_committed.
    The addresses are the defaults: ECI_APP sets the prefix, and each can be set on its own.
  license:
    name: Apache-2.0
defaultContentType: application/json

servers:
  kafka:
    host: 127.0.0.1:9092
    protocol: kafka
    description: The brokers named by ECI_BROKERS.

channels:
  forecasts:
    address: eci.forecasts
    description: Point forecasts.
    messages:
      forecast:
        $ref: "#/components/messages/forecast"
      forecastArray:
        $ref: "#/components/messages/forecastArray"
  labels:
    address: eci.labels
    description: Actual values.
    messages:
      label:
        $ref: "#/components/messages/label"
      labelArray:
        $ref: "#/components/messages/labelArray"
  intervals:
    address: eci.intervals
    description: One event for each forecast.
    messages:
      interval:
        $ref: "#/components/messages/interval"
  outcomes:
    address: eci.outcomes
    description: What became of each interval, and later values of labels.
    messages:
      outcome:
        $ref: "#/components/messages/outcome"
  rejected:
    address: eci.rejected
    description: Input that could not be used, with the reason.
    messages:
      rejected:
        $ref: "#/components/messages/rejected"
  health:
    address: eci.health
    description: Each change of a series' state.
    messages:
      health:
        $ref: "#/components/messages/health"

operations:
  receiveForecasts:
    action: receive
    channel:
      $ref: "#/channels/forecasts"
  receiveLabels:
    action: receive
    channel:
      $ref: "#/channels/labels"
  sendIntervals:
    action: send
    channel:
      $ref: "#/channels/intervals"
  sendOutcomes:
    action: send
    channel:
      $ref: "#/channels/outcomes"
  sendRejected:
    action: send
    channel:
      $ref: "#/channels/rejected"
  sendHealth:
    action: send
    channel:
      $ref: "#/channels/health"

components:
  messages:
    forecast:
      payload:
        $ref: ./forecast.schema.json
      bindings:
        $ref: "#/components/messageBindings/keyedBySeries"
    forecastArray:
      summary: Several events in one record.
      payload:
        type: array
        maxItems: 20000
        items:
          $ref: ./forecast.schema.json
      bindings:
        $ref: "#/components/messageBindings/keyedBySeries"
    label:
      payload:
        $ref: ./label.schema.json
      bindings:
        $ref: "#/components/messageBindings/keyedBySeries"
    labelArray:
      summary: Several events in one record.
      payload:
        type: array
        maxItems: 20000
        items:
          $ref: ./label.schema.json
      bindings:
        $ref: "#/components/messageBindings/keyedBySeries"
    interval:
      payload:
        $ref: ./interval.schema.json
      bindings:
        $ref: "#/components/messageBindings/keyedBySeries"
    outcome:
      payload:
        $ref: ./outcome.schema.json
      bindings:
        $ref: "#/components/messageBindings/keyedBySeries"
    rejected:
      payload:
        $ref: ./rejected.schema.json
    health:
      payload:
        $ref: ./health.schema.json
      bindings:
        $ref: "#/components/messageBindings/keyedBySeries"
  messageBindings:
    keyedBySeries:
      kafka:
        key:
          type: string
          description: The series, in UTF-8. Partition by murmur2; input on any other partition is rerouted.
