# Makes the shipped files in the current folder. See docs/training.md.
# The runs are phony: lerag resumes an unfinished one from its checkpoint, and skips a finished one.

DATA ?= data
LERAG ?= lerag
REPOSITORY := $(dir $(abspath $(lastword $(MAKEFILE_LIST))))
# The commit that holds each file's starting file.
START := 69bf71e
TRAIN = $(LERAG) train $(DATA)/train --validation $(DATA)/validation --threads 1 \
    -o $@.safetensors --log $@.csv

UNCHANGED := best balanced fast estimator grid_free_fast
FILES := $(UNCHANGED) paper grid_free_balanced texture
.PHONY: all dictionary grid_free_balanced_level $(FILES)
.DELETE_ON_ERROR:

all: dictionary $(FILES)

start_%.safetensors:
	git -C $(REPOSITORY) show $(START):lerag_torch/weights/$*.safetensors > $@

$(UNCHANGED):
	git -C $(REPOSITORY) show $(START):lerag_torch/weights/$@.safetensors > $@.safetensors

dictionary: dictionary.safetensors
dictionary.safetensors:
	$(LERAG) train-dictionary $(DATA)/train --threads 1 -o $@

paper:
	$(TRAIN) --model paper --steps 800 --batch 6 --crop 48 --learning-rate 0.0015 --validate-every 800

GRID_FREE = --model grid-free --part joint --candidates 2 --batch 8 --crop 96 --reuse 4 \
    --teacher start_balanced.safetensors --estimator start_estimator.safetensors \
    --learning-rate 0.0005 --compile
GUIDES = start_balanced.safetensors start_estimator.safetensors

grid_free_balanced_level: start_grid_free_balanced.safetensors $(GUIDES)
	$(TRAIN) $(GRID_FREE) --init $< --steps 3365 --decay 0 --validate-every 800

grid_free_balanced: start_grid_free_balanced.safetensors grid_free_balanced_level
	$(TRAIN) $(GRID_FREE) --init $< --steps 2880 --validate-every 2880 \
	    --cool grid_free_balanced_level.safetensors.checkpoint

texture:
	$(TRAIN) --model texture --preset fast --steps 3000 --batch 12 --crop 96 --learning-rate 0.003 \
	    --validate-every 500
