"""Steps that draw pictures on the grid."""
