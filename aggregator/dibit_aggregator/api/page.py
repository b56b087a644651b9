"""Serves the web page's files from the package."""

from fastapi import APIRouter

router = APIRouter(include_in_schema=False)
