"""Readers that turn arrays, tables and labelled data into blocks of rows. Private."""
