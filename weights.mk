# Makes the shipped files in the current folder. See docs/training.md.
# The runs are phony: lerag resumes an unfinished one from its checkpoint, and skips a finished one.

DATA ?= data
LERAG ?= lerag
PYTHON ?= python
PAIR ?= torchrun --nproc-per-node=2 -m -- lerag_torch
REPOSITORY := $(dir $(abspath $(lastword $(MAKEFILE_LIST))))
# The commit that holds each file's starting file, unless another is named.
START := 699d06c
SHOW = git -C $(REPOSITORY) show
OPTIONS = train $(DATA)/train --validation $(DATA)/validation --threads 1 \
    -o $@.safetensors --log $@.csv
TRAIN = $(LERAG) $(OPTIONS)

FILES := balanced fast best paper estimator grid_free_balanced grid_free_fast solver texture
STAGES := best_views best_luma best_chroma best_colour best_deep best_calm best_tint best_hue \
    fast_joint paper_level estimator_tuned grid_free_balanced_level solver_level
.PHONY: all dictionary $(STAGES) $(FILES)
.DELETE_ON_ERROR:

all: dictionary $(FILES)

teacher_best.safetensors: START := af2ab7f
start_best.safetensors start_paper.safetensors: START := 4a6bff4
start_fast.safetensors: START := 8c7d576
start_texture.safetensors: START := 11a304b
start_estimator.safetensors: START := 4eda723
start_grid_free_%.safetensors: START := 4eda723
start_%.safetensors:
	$(SHOW) $(START):lerag_torch/weights/$*.safetensors > $@

teacher_%.safetensors:
	$(SHOW) $(START):lerag_torch/weights/$*.safetensors > $@

later_best.safetensors:
	$(SHOW) 6287454:lerag_torch/weights/best.safetensors > $@

start_balanced.safetensors:
	$(SHOW) 6c8314d:starts/lean_balanced.safetensors > $@

dictionary: dictionary.safetensors
dictionary.safetensors:
	$(LERAG) train-dictionary $(DATA)/train --threads 1 -o $@

PAPER = --model paper --init start_paper.safetensors --teacher start_best.safetensors \
    --candidates 3 --batch 8 --crop 48 --learning-rate 0.0003 --seed 3

paper_level: start_paper.safetensors start_best.safetensors
	$(TRAIN) $(PAPER) --decay 0 --steps 3880 --validate-every 600

paper: paper_level
	$(TRAIN) $(PAPER) --cool $<.safetensors.checkpoint --steps 1400 --validate-every 1400

estimator_tuned: start_estimator.safetensors
	$(TRAIN) --model estimator --init $< --batch 16 --crop 160 --learning-rate 0.0006 \
	    --steps 24000 --validate-every 3000 --seed 5 --bfloat16

estimator: estimator_tuned
	$(RM) $@.safetensors
	$(PYTHON) -m lerag_torch.training.halfway start_$@.safetensors $<.safetensors $@.safetensors

GRID_FREE = --model grid-free --part joint --candidates 2 --batch 16 --crop 128 --reuse 4 --compile
BALANCED = $(GRID_FREE) --init start_grid_free_balanced.safetensors --learning-rate 0.0004 \
    --teacher teacher_balanced.safetensors --estimator start_estimator.safetensors --seed 27 \
    --validate-every 640 --bfloat16

grid_free_balanced_level: start_grid_free_balanced.safetensors teacher_balanced.safetensors \
    start_estimator.safetensors
	$(TRAIN) $(BALANCED) --decay 0 --steps 2560

grid_free_balanced: grid_free_balanced_level
	$(TRAIN) $(BALANCED) --cool $<.safetensors.checkpoint --steps 3200

grid_free_fast: start_grid_free_fast.safetensors teacher_fast.safetensors estimator_tuned
	$(TRAIN) $(GRID_FREE) --init $< --teacher teacher_fast.safetensors --seed 28 \
	    --estimator estimator_tuned.safetensors --learning-rate 0.001 --steps 8800 \
	    --validate-every 800

# These rates are level, so each run can go on for any number of steps. A second process joins some.
BEST = --encoders 0.1 --decay 0
BEST_LUMA = $(BEST) --part luma --all-views --candidates 3 --warped 0.15 --batch 8 --crop 128 \
    --learning-rate 0.0002
BEST_CHROMA = $(BEST) --part chroma --candidates 2 --warped 0.3 --batch 12 --crop 64 --compile

best_views: start_best.safetensors
	$(TRAIN) $(BEST_LUMA) --init $< --seed 32 --validate-every 300 --steps 1200
	$(PAIR) $(OPTIONS) $(BEST_LUMA) --init $< --seed 32 --validate-every 300 --steps 2100

best_luma: best_views
	$(TRAIN) $(BEST_LUMA) --init $<.safetensors --seed 33 --bfloat16 --compile \
	    --validate-every 600 --steps 4800

ONE_VIEW = $(BEST_CHROMA) --init $<.safetensors --learning-rate 0.0003 --seed 34 --bfloat16 \
    --validate-every 600

best_chroma: best_views
	$(TRAIN) $(ONE_VIEW) --steps 9600
	$(PAIR) $(OPTIONS) $(ONE_VIEW) --steps 12600

best_colour: best_chroma best_luma
	$(PAIR) $(OPTIONS) $(BEST_CHROMA) --init $<.safetensors --luma best_luma.safetensors \
	    --all-views --learning-rate 0.0002 --seed 35 --bfloat16 --validate-every 300 --steps 2100

DEEP = $(BEST_LUMA) --init best_colour.safetensors --reshape best --compile --validate-every 600

best_deep: best_colour
	$(TRAIN) $(DEEP) --seed 37 --steps 7407
	$(PAIR) $(OPTIONS) $(DEEP) --seed 37 --steps 12051
	$(TRAIN) $(DEEP) --seed 37 --steps 13800
	$(PAIR) $(OPTIONS) $(DEEP) --seed 37 --steps 15600

best_calm: best_deep
	$(PAIR) $(OPTIONS) $(DEEP) --seed 39 --cool $<.safetensors.checkpoint --steps 1980

TINT = $(BEST_CHROMA) --init best_colour.safetensors --all-views --learning-rate 0.0002 --seed 38 \
    --validate-every 300

best_tint: best_colour
	$(TRAIN) $(TINT) --steps 9300

best_hue: best_tint
	$(TRAIN) $(TINT) --cool $<.safetensors.checkpoint --steps 2100

best: best_calm best_hue
	$(RM) $@.safetensors
	$(PYTHON) -m lerag_torch.training.joining $(^:=.safetensors) $@.safetensors

balanced: start_balanced.safetensors teacher_best.safetensors
	$(TRAIN) --init $< --part luma --teacher teacher_best.safetensors --encoders 0.1 \
	    --candidates 3 --batch 8 --crop 96 --reuse 4 --learning-rate 0.0005 --seed 12 --compile \
	    --steps 10400 --validate-every 800

fast_joint: start_fast.safetensors later_best.safetensors
	$(TRAIN) --init $< --reshape fast --part joint --teacher later_best.safetensors --encoders 0.1 \
	    --candidates 2 --batch 12 --crop 96 --reuse 8 --learning-rate 0.001 --seed 16 --compile \
	    --bfloat16 --steps 16000 --validate-every 1000

fast: fast_joint
	$(TRAIN) --init $<.safetensors --part chroma --encoders 0.1 --batch 12 --crop 48 \
	    --learning-rate 0.0003 --steps 1500 --validate-every 1500

SOLVER = --model solver --candidates 2 --batch 6 --crop 80 --learning-rate 0.003

solver_level:
	$(TRAIN) $(SOLVER) --decay 0 --steps 7200 --validate-every 800

solver: solver_level
	$(TRAIN) $(SOLVER) --cool $<.safetensors.checkpoint --steps 7200 --validate-every 7200

texture: start_texture.safetensors
	$(TRAIN) --model texture --init $< --steps 4800 --batch 12 --crop 80 --learning-rate 0.002 \
	    --seed 2 --validate-every 2400
