@echo off
rem Sets up .venv if need be, then runs a pipeline: config.yaml unless arguments are given.
setlocal
call "%~dp0environment.cmd" "web"
if errorlevel 1 exit /b 1
if "%~1"=="" (
    "%python%" -m unsmear run "%root%\config.yaml"
) else (
    "%python%" -m unsmear run %*
)
