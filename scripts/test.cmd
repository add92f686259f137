@echo off
rem Sets up .venv if need be, then runs the tests that need no POSIX system. Arguments go to pytest.
setlocal
call "%~dp0environment.cmd" "web,portable"
if errorlevel 1 exit /b 1
cd /d "%root%"
"%python%" -m pytest tests\portable %*
