"""The rules that turn each torch operator into scalar expressions."""
