@echo off
rem Called by the other scripts: makes sure .venv holds unsmear with the extras in its argument.
set "root=%~dp0.."
set "stamp=%root%\.venv\installed-%~1"
fc /b "%root%\pyproject.toml" "%stamp%" >nul 2>nul && exit /b 0
echo Setting up .venv ... 1>&2
if not exist "%root%\.venv\Scripts\python.exe" python -m venv "%root%\.venv"
if not exist "%root%\.venv\Scripts\python.exe" py -3 -m venv "%root%\.venv"
"%root%\.venv\Scripts\python.exe" -m pip install --quiet --editable "%root%[%~1]" || exit /b 1
copy /y "%root%\pyproject.toml" "%stamp%" >nul
