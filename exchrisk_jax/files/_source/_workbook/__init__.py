"""Workbooks: one sheet's cells with their types, from xlsx, xlsb, xls and ods."""
