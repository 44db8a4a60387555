"""Panels as lists of marks, and painters that turn them into PNG, SVG and PDF.

Every run draws its overview and report, and importing matplotlib alone takes longer than all of that
does here. So only the PDF painter uses it.
"""
