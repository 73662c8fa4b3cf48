# Makes the shipped files in the current folder. See docs/training.md.
# The runs are phony: lerag resumes an unfinished one from its checkpoint, and skips a finished one.

DATA ?= data
LERAG ?= lerag
REPOSITORY := $(dir $(abspath $(lastword $(MAKEFILE_LIST))))
# The commit that holds each file's starting file, unless another is named.
START := 699d06c
TRAIN = $(LERAG) train $(DATA)/train --validation $(DATA)/validation --threads 1 \
    -o $@.safetensors --log $@.csv

UNCHANGED := balanced fast
FILES := $(UNCHANGED) best paper estimator grid_free_balanced grid_free_fast solver texture
.PHONY: all dictionary best_level best_cooled paper_level $(FILES)
.DELETE_ON_ERROR:

all: dictionary $(FILES)

start_%.safetensors:
	git -C $(REPOSITORY) show $(START):lerag_torch/weights/$*.safetensors > $@

$(UNCHANGED):
	git -C $(REPOSITORY) show $(START):lerag_torch/weights/$@.safetensors > $@.safetensors

dictionary: dictionary.safetensors
dictionary.safetensors:
	$(LERAG) train-dictionary $(DATA)/train --threads 1 -o $@

PAPER = --model paper --init start_paper.safetensors --teacher start_balanced.safetensors \
    --candidates 3 --batch 8 --crop 48 --learning-rate 0.0003

paper_level: start_paper.safetensors start_balanced.safetensors
	$(TRAIN) $(PAPER) --decay 0 --steps 4400 --validate-every 400

paper: paper_level
	$(TRAIN) $(PAPER) --cool $<.safetensors.checkpoint --steps 800 --validate-every 800

estimator: start_estimator.safetensors
	$(TRAIN) --model estimator --init $< --batch 16 --crop 160 --learning-rate 0.0004 \
	    --steps 3600 --validate-every 3600 --seed 4

start_grid_free_balanced.safetensors: START := 4eda723
grid_free_balanced: start_grid_free_balanced.safetensors start_balanced.safetensors estimator
	$(TRAIN) --model grid-free --part joint --init $< --teacher start_balanced.safetensors \
	    --estimator estimator.safetensors --candidates 2 --batch 16 --crop 128 --reuse 4 --seed 27 \
	    --learning-rate 0.0004 --decay 0 --steps 1920 --validate-every 640 --compile --bfloat16

grid_free_fast: start_grid_free_fast.safetensors start_fast.safetensors estimator
	$(TRAIN) --model grid-free --part joint --init $< --teacher start_fast.safetensors \
	    --estimator estimator.safetensors --candidates 2 --batch 8 --crop 96 --reuse 4 \
	    --learning-rate 0.001 --decay 0 --steps 5600 --validate-every 800 --seed 26 --compile

BEST = --init start_best.safetensors --reshape best --part joint --encoders 0.1 --candidates 3 \
    --batch 10 --crop 128 --learning-rate 0.0004 --compile --bfloat16

# Its rate is level, so it can go on for any number of steps.
best_level: start_best.safetensors
	$(TRAIN) $(BEST) --decay 0 --steps 4000 --validate-every 1000

best_cooled: best_level
	$(TRAIN) $(BEST) --cool $<.safetensors.checkpoint --steps 2700 --validate-every 900

# Chroma alone meets more fine tables, under which it could lose to a plain decode.
best: best_cooled
	$(TRAIN) --init $<.safetensors --part chroma --encoders 0.1 --batch 12 --crop 48 \
	    --learning-rate 0.0001 --steps 1300 --validate-every 1300 --bfloat16

solver:
	$(TRAIN) --model solver --candidates 2 --batch 6 --crop 80 --learning-rate 0.003 --decay 0 \
	    --steps 4400 --validate-every 400

texture:
	$(TRAIN) --model texture --preset fast --steps 4000 --batch 12 --crop 96 --learning-rate 0.003 \
	    --validate-every 1000
