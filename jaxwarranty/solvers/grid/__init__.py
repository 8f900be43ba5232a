"""The renewal equations as recurrences on a grid."""
