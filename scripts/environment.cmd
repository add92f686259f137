@echo off
rem Called by the other scripts: makes sure .venv holds unsmear with the extras in its argument.
set "root=%~dp0.."
set "python=%root%\.venv\Scripts\python.exe"
set "stamp=%root%\.venv\installed-%~1"
if not exist "%python%" python -m venv "%root%\.venv"
if not exist "%python%" py -3 -m venv "%root%\.venv"
if not exist "%stamp%" goto install
"%python%" -c "import filecmp, sys; sys.exit(not filecmp.cmp(*sys.argv[1:], False))" "%root%\pyproject.toml" "%stamp%"
if not errorlevel 1 exit /b 0
:install
echo Setting up .venv ... 1>&2
pushd "%root%"
"%python%" -m pip install --quiet --editable ".[%~1]"
if errorlevel 1 exit /b 1
popd
copy /y "%root%\pyproject.toml" "%stamp%" >nul
exit /b 0
