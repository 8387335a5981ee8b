#!/bin/bash
#SBATCH --job-name=version-1-shards
#SBATCH --ntasks=1
#SBATCH --output=merge-%j.log
#SBATCH --time=4:00:00

exec PYTHON -m hjdist merge FOLDER --tracking-uri none
