import io

import openpyxl
import pytest


@pytest.fixture(scope="session")
def workbook():
    def build(**sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            if isinstance(rows, dict):
                for place, value in rows.items():
                    sheet[place] = value
            else:
                for row in rows:
                    sheet.append(row)
        buffer = io.BytesIO()
        book.save(buffer)
        return buffer.getvalue()

    return build
