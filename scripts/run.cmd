@echo off
rem Sets up .venv if need be, then runs a pipeline: config.yaml unless arguments are given.
setlocal
call "%~dp0environment.cmd" "web" || exit /b
if "%~1"=="" (
    "%root%\.venv\Scripts\python.exe" -m unsmear run "%root%\config.yaml"
) else (
    "%root%\.venv\Scripts\python.exe" -m unsmear run %*
)
