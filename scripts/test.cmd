@echo off
rem Sets up .venv if need be, then runs the tests that need no POSIX system. Arguments go to pytest.
setlocal
call "%~dp0environment.cmd" "web,portable" || exit /b
cd /d "%root%"
.venv\Scripts\python.exe -m pytest tests\portable %*
