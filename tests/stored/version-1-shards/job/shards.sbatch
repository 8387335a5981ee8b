#!/bin/bash
#SBATCH --job-name=version-1-shards
#SBATCH --array=0-1
#SBATCH --ntasks=1
#SBATCH --output=shard-%A-%a.log
#SBATCH --cpus-per-task=1
#SBATCH --signal=B:USR1@90
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --time=4:00:00

# Slurm sends USR1 shortly before the time limit. The sweep then saves its work, and the job is queued again.
out_of_time=
PYTHON -m hjdist run FOLDER/job/campaign.yaml --out FOLDER --shard "$SLURM_ARRAY_TASK_ID/2" &
sweep=$!
trap 'out_of_time=yes; kill -USR1 $sweep' USR1
trap 'kill -TERM $sweep' TERM
wait $sweep
code=$?
# A trapped signal ends `wait` early.
while [ $code -gt 128 ] && kill -0 $sweep 2>/dev/null; do
  wait $sweep
  code=$?
done
if [ -n "$out_of_time" ] && [ $code -gt 2 ] && [ "${SLURM_RESTART_COUNT:-0}" -lt 100 ]; then
  scontrol requeue "${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID"
fi
exit $code
